"""Draws every figure that the trials allow, and keeps the folder `figures` up to date."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from asn_sim.files import replacing, safe_name, write_text
from asn_sim.report.figures import differences, floor_plan, frequency, quality, sweeps, traffic
from asn_sim.report.figures.spectrograms import spectrograms
from asn_sim.report.figures.style import paper_style
from asn_sim.report.overview import Overview

DOTS_PER_INCH = 200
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
    ],
    "Sweeps": [sweeps.cost_by_sparsity, sweeps.against_each_key, sweeps.heat_maps],
    "Selection": [
        floor_plan.layout,
        floor_plan.chosen_microphones,
        frequency.choice_by_frequency,
        frequency.cost_by_frequency,
    ],
    "Traffic": [traffic.bytes_by_step, traffic.bytes_by_node],
    "Listen": [spectrograms],
}


@dataclass(frozen=True)
class Picture:
    """A figure that is saved as figures/NAME.png and figures/NAME.pdf."""

    section: str
    name: str
    title: str
    caption: str
    inches: tuple[float, float]


def draw_figures(overview: Overview) -> list[Picture]:
    """Draw and save the figures, and remove those of an earlier report that no longer apply."""
    folder = overview.record.folder / "figures"
    folder.mkdir(exist_ok=True)
    earlier = _drawn(folder)
    pictures: dict[str, Picture] = {}
    with paper_style():
        for section, drawers in SECTIONS.items():
            for chart in (chart for draw in drawers for chart in draw(overview)):
                name = safe_name(chart.name, pictures)
                size = chart.figure.get_figwidth(), chart.figure.get_figheight()
                pictures[name] = Picture(section, name, chart.title, chart.caption, size)
                write_text(folder / INDEX, "\n".join(sorted({*earlier, *pictures})))
                _save(chart.figure, folder / name)
    for name in earlier - set(pictures):
        for kind in FORMATS:
            (folder / f"{name}.{kind}").unlink(missing_ok=True)
    write_text(folder / INDEX, "\n".join(sorted(pictures)))
    return list(pictures.values())


def _drawn(folder: Path) -> set[str]:
    index = folder / INDEX
    names = index.read_text(errors="replace").split() if index.is_file() else []
    return {name for name in names if name.isidentifier()}


def _save(figure: Figure, stem: Path) -> None:
    # Left alone, matplotlib would lay the figure out anew for each file, which is most of the time.
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    figure.set_layout_engine(None)
    for kind, options in FORMATS.items():
        with replacing(stem.with_suffix(f".{kind}")) as draft:
            figure.savefig(draft, format=kind, dpi=DOTS_PER_INCH, **options)
