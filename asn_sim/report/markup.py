"""What the page and a notebook share: the templates, and the summary table as cells."""

from dataclasses import dataclass
from typing import Any

import jinja2

from asn_sim.report import wording
from asn_sim.report.finding import finding, state
from asn_sim.report.overview import Overview
from asn_sim.report.wording import chosen, k_text, name, number, title, values_text
from asn_sim.statistics.intervals import Estimate
from asn_sim.statistics.outcomes import TRAFFIC
from asn_sim.statistics.summary import Summary
from asn_sim.words import counted

MOST_LINES = 120


@dataclass(frozen=True)
class Cell:
    text: str
    below: str = ""
    kind: str = "number"  # its class in the style sheet


def fill(template: str, **values: Any) -> str:
    """One of the `templates`, in which every value stays text."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("asn_sim.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"counted": counted, "listed": wording.listed}
    return environment.get_template(template).render(values)


def summary_of(overview: Overview) -> dict[str, Any]:
    """The finding, and the values that summary.html needs."""
    summaries, remark = overview.fitting(MOST_LINES)
    columns = _columns(overview, summaries)
    lines = zip(*(cells for _, cells in columns), strict=True)
    return {
        "record": overview.record,
        "finding": finding(overview),
        "state": state(overview),
        "headings": [heading for heading, _ in columns],
        "lines": [(values_text(s.values), line) for s, line in zip(summaries, lines, strict=True)],
        "remark": remark,
    }


def _columns(overview: Overview, summaries: list[Summary]) -> list[tuple[Cell, list[Cell]]]:
    """The summary table's headings, each with its cells. A column without values is left out."""
    columns = [
        (Cell("Strategy", kind="name"), [Cell(name(s.variant), kind="name") for s in summaries]),
        (Cell("k"), [Cell(k_text(overview.rows(summary))) for summary in summaries]),
    ]
    if any(summary.failed for summary in summaries):
        failed = [f"{each.failed} of {each.trials}" if each.failed else "" for each in summaries]
        columns.append((Cell("Failed"), [Cell(text, kind="number failed") for text in failed]))

    def add(heading: str, measure: str, estimates: list[Estimate | None]) -> None:
        if any(estimates):
            left_out = [
                s.left_out.get(measure, s.without(e))
                for s, e in zip(summaries, estimates, strict=True)
            ]
            cells = [_mean(measure, *each) for each in zip(estimates, left_out, strict=True)]
            columns.append((Cell(heading), cells))

    for measure in [*overview.gains, "cost"]:
        add(title(measure), measure, [summary.means[measure] for summary in summaries])
        if measure == overview.headline and overview.baseline:
            heading = Cell(f"minus {name(overview.baseline)}", "paired")
            columns.append((heading, [_difference(overview, summary) for summary in summaries]))
    add("Regret", "regret", [summary.regret for summary in summaries])
    add("Optimal picks", "optimal_share", [summary.optimal_share for summary in summaries])
    add("Traffic", TRAFFIC, [summary.means[TRAFFIC] for summary in summaries])
    choices = [Cell(chosen(overview.rows(summary)), kind="text") for summary in summaries]
    return [*columns, (Cell("Microphones", kind="text"), choices)]


def _mean(measure: str, estimate: Estimate | None, left_out: int, signed: bool = False) -> Cell:
    if estimate is None:
        return Cell(wording.MISSING, kind="number missing")
    # Traffic often varies by a few bytes only, which is not worth a line.
    steady = measure == TRAFFIC and (estimate.margin or 1) < 0.0005
    remarks = [
        wording.interval_text(measure, estimate) * (not steady),
        f"{left_out:,} left out" * bool(left_out),
    ]
    kind = "number clear" if signed and estimate.excludes_zero() else "number"
    return Cell(number(measure, estimate.value, signed), "\n".join(filter(None, remarks)), kind)


def _difference(overview: Overview, summary: Summary) -> Cell:
    if (comparison := summary.against(overview.baseline)) is None:
        return Cell("")
    cell = _mean(overview.headline, comparison.differences[overview.headline], 0, signed=True)
    remarks = [cell.below]
    if summary.variant.keeps_all and comparison.baseline_k:
        remarks.append(f"against k = {comparison.baseline_k}")
    if dropped := comparison.without(overview.headline):
        remarks.append(f"{counted(dropped, 'pair')} dropped")
    return Cell(cell.text, "\n".join(filter(None, remarks)), cell.kind)
