"""report.html: one page that needs nothing but the files beside it."""

from dataclasses import dataclass
from importlib.resources import files

import jinja2

from asn_sim.report import troubles, wording
from asn_sim.report.figures.gallery import SECTIONS, Picture
from asn_sim.report.finding import finding, state
from asn_sim.report.listening import Clip, clips, scenes_with_audio
from asn_sim.report.overview import Overview
from asn_sim.report.wording import chosen, k_text, name, number, title, values_text
from asn_sim.statistics.intervals import Estimate
from asn_sim.statistics.outcomes import TRAFFIC
from asn_sim.statistics.summary import Summary
from asn_sim.version import __version__

MOST_LINES = 120
MOST_CLIPS = 40


@dataclass(frozen=True)
class Cell:
    text: str
    below: str = ""
    kind: str = "number"  # its class in the style sheet


def render(overview: Overview, pictures: list[Picture]) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"counted": wording.counted, "listed": wording.listed}
    template = files("asn_sim.report").joinpath("page.html").read_text(encoding="utf-8")
    summaries, remark = overview.fitting(MOST_LINES)
    columns = _columns(overview, summaries)
    lines = zip(*(cells for _, cells in columns), strict=True)
    listening = _listening(overview)
    sections = {each: [p for p in pictures if p.section == each] for each in SECTIONS}
    return environment.from_string(template).render(
        record=overview.record,
        version=__version__,
        finding=finding(overview),
        state=state(overview),
        headings=[heading for heading, _ in columns],
        lines=[(values_text(s.values), line) for s, line in zip(summaries, lines, strict=True)],
        remark=remark,
        sections={
            section: drawn
            for section, drawn in sections.items()
            if drawn or (section == "Listen" and listening)
        },
        listening=listening,
        failures=troubles.failures(overview.record.trials),
        warnings=troubles.warnings(overview.record.trials),
    )


def _columns(overview: Overview, summaries: list[Summary]) -> list[tuple[Cell, list[Cell]]]:
    """The summary table's headings, each with its cells. A column without values is left out."""
    columns = [
        (Cell("Strategy", kind="name"), [Cell(name(s.variant), kind="name") for s in summaries]),
        (Cell("k"), [Cell(k_text(overview.rows(summary))) for summary in summaries]),
    ]
    if any(summary.failed for summary in summaries):
        failed = [f"{each.failed} of {each.trials}" if each.failed else "" for each in summaries]
        columns.append((Cell("Failed"), [Cell(text, kind="number failed") for text in failed]))

    def add(heading: Cell, measure: str, estimates: list[Estimate | None]) -> None:
        if any(estimates):
            columns.append((heading, [_mean(measure, estimate) for estimate in estimates]))

    for measure in [*overview.gains, "cost"]:
        add(Cell(title(measure)), measure, [summary.means[measure] for summary in summaries])
        if measure == overview.headline and overview.baseline:
            heading = Cell(f"minus {name(overview.baseline)}", "paired")
            columns.append((heading, [_difference(overview, summary) for summary in summaries]))
    add(Cell("Regret"), "regret", [summary.regret for summary in summaries])
    add(Cell("Optimal picks"), "optimal_share", [summary.optimal_share for summary in summaries])
    add(Cell("Traffic"), TRAFFIC, [summary.means[TRAFFIC] for summary in summaries])
    choices = [Cell(chosen(overview.rows(summary)), kind="text") for summary in summaries]
    return [*columns, (Cell("Microphones", kind="text"), choices)]


def _mean(measure: str, estimate: Estimate | None, signed: bool = False) -> Cell:
    if estimate is None:
        return Cell(wording.MISSING, kind="number missing")
    margin = f"± {number(measure, estimate.margin)}" if estimate.interval else ""
    kind = "number clear" if signed and estimate.excludes_zero() else "number"
    return Cell(number(measure, estimate.value, signed), margin, kind)


def _difference(overview: Overview, summary: Summary) -> Cell:
    if (comparison := summary.against(overview.baseline)) is None:
        return Cell("")
    cell = _mean(overview.headline, comparison.differences[overview.headline], signed=True)
    remarks = [cell.below]
    if summary.variant.keeps_all and comparison.baseline_k:
        remarks.append(f"against k = {comparison.baseline_k}")
    if comparison.dropped:
        remarks.append(f"{wording.counted(comparison.dropped, 'pair')} dropped")
    return Cell(cell.text, "\n".join(filter(None, remarks)), cell.kind)


def _listening(overview: Overview) -> list[tuple[str, list[Clip]]]:
    scenes = []
    for example in scenes_with_audio(overview):
        trials = {p: rows for p, rows in example.trials.items() if overview.is_featured(p.variant)}
        if len(trials) > MOST_CLIPS:
            trials = overview.featured_trials(example)
        scenes.append((example.name, clips(overview.record, example.details, trials)))
    return scenes
