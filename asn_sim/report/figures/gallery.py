"""Draws every figure that the trials allow, and keeps the folder `figures` up to date."""

import io
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from unicodedata import east_asian_width

from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.text import Text

from asn_sim.errors import InputError
from asn_sim.files import replacing, safe_name, write_text
from asn_sim.report.figures import differences, floor_plan, frequency, quality, sweeps, traffic
from asn_sim.report.figures.spectrograms import spectrograms
from asn_sim.report.figures.style import Chart, paper_style
from asn_sim.report.figures.timeline import timeline
from asn_sim.report.overview import Overview

DOTS_PER_INCH, SCREEN_DOTS_PER_INCH = 200, 128
# Lists the figures that asn-sim drew, so that it never removes a file of the user's.
INDEX = ".drawn"
FORMATS: dict[str, dict[str, Any]] = {
    "png": {"pil_kwargs": {"compress_level": 3}},  # far quicker than the default
    "pdf": {"metadata": {"CreationDate": None}},  # so that the same trials give the same bytes
}

SECTIONS = {
    "Quality": [
        quality.headline_by_k,
        differences.paired_differences,
        quality.quality_by_k,
        quality.quality_by_bytes,
        quality.quality_by_energy,
    ],
    "Sweeps": [sweeps.cost_by_sparsity, sweeps.against_each_key, sweeps.heat_maps],
    "Selection": [
        floor_plan.layout,
        floor_plan.chosen_microphones,
        timeline,
        frequency.choice_by_frequency,
        frequency.cost_by_frequency,
    ],
    "Traffic": [traffic.bytes_by_step, traffic.bytes_by_node],
    "Listen": [spectrograms],
}


def charts(overview: Overview) -> Iterator[tuple[str, Chart]]:
    """Each figure with its section, and named as its files are. Draw within `paper_style`."""
    names: list[str] = []
    for section, drawers in SECTIONS.items():
        for chart in (chart for draw in drawers for chart in draw(overview)):
            names.append(safe_name(chart.name, names))
            yield section, replace(chart, name=names[-1])


def draw_figure(overview: Overview, name: str) -> Figure:
    """One figure, which a notebook shows without pyplot."""
    names = []
    with paper_style():
        for _, chart in charts(overview):
            if chart.name == name:
                chart.figure.draw_without_rendering()  # makes its ticks, in this style
                chart.figure._repr_png_ = partial(_png, chart.figure)  # type: ignore[attr-defined]
                return chart.figure
            names.append(chart.name)
    listed = ", ".join(names) or "none"
    raise InputError(f"these trials give no figure '{name}'; they give {listed}")


def save_figures(overview: Overview) -> list[tuple[str, Chart]]:
    """Save the figures, and remove those of an earlier report that no longer apply."""
    folder = overview.record.folder / "figures"
    folder.mkdir(exist_ok=True)
    earlier, names, saved = _drawn(folder), set(), []
    with paper_style():
        for section, chart in charts(overview):
            names.add(chart.name)
            write_text(folder / INDEX, "\n".join(sorted(earlier | names)))
            _save(chart.figure, folder / chart.name)
            # The page needs only its size, and many drawn figures would fill the memory.
            blank = Figure((chart.figure.get_figwidth(), chart.figure.get_figheight()))
            saved.append((section, replace(chart, figure=blank)))
    for name in earlier - names:
        for kind in FORMATS:
            (folder / f"{name}.{kind}").unlink(missing_ok=True)
    write_text(folder / INDEX, "\n".join(sorted(names)))
    return saved


def _png(figure: Figure) -> bytes:
    figure.savefig(file := io.BytesIO(), format="png", dpi=SCREEN_DOTS_PER_INCH)
    return file.getvalue()


def _drawn(folder: Path) -> set[str]:
    index = folder / INDEX
    names = index.read_text(errors="replace").split() if index.is_file() else []
    return {name for name in names if name.isidentifier()}


def _save(figure: Figure, stem: Path) -> None:
    # Left alone, matplotlib would lay the figure out anew for each file, which is most of the time.
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    figure.set_layout_engine(None)
    # Many East Asian fonts are no TrueType, and matplotlib would embed them as if they were.
    letters = "".join(text.get_text() for text in figure.findobj(Text))
    fonts: Any = {"pdf.fonttype": 3} if {*map(east_asian_width, letters)} & {"W", "F", "H"} else {}
    for kind, options in FORMATS.items():
        with rc_context(fonts), replacing(stem.with_suffix(f".{kind}")) as draft:
            figure.savefig(draft, format=kind, dpi=DOTS_PER_INCH, **options)
