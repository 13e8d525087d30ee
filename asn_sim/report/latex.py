"""The summary as a LaTeX table."""

from asn_sim.report.overview import Overview
from asn_sim.report.wording import k_text, name, number, plain, title, value_text
from asn_sim.statistics.intervals import FEWEST_CLUSTERS, Estimate
from asn_sim.statistics.outcomes import TRAFFIC
from asn_sim.statistics.summary import Summary

ESCAPES = str.maketrans(
    {character: "\\" + character for character in "#$%&_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        # At the start of a line these would be arguments of the line break before it.
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
    }
)


def escape(text: str) -> str:
    return plain(text).translate(ESCAPES).replace("--", "-{}-")


def latex_table(overview: Overview, summaries: list[Summary]) -> str:
    """A `tabular` for the package booktabs: each mean, plus or minus half of its 95% interval."""
    keys, headline = overview.outcomes.keys, overview.headline
    measures = overview.gains or ["cost"]
    comparisons = [summary.against(overview.baseline) for summary in summaries]
    text = {escape(key): [escape(value_text(s.values[key])) for s in summaries] for key in keys}
    text["Strategy"] = [escape(name(summary.variant)) for summary in summaries]
    numbers = {"$k$": [k_text(overview.rows(summary)) for summary in summaries]}
    for measure in measures:
        numbers[escape(title(measure))] = [_cell(measure, s.means[measure]) for s in summaries]
    if overview.baseline and any(comparisons):
        heading = f"{title(headline, unit=False)} over {name(overview.baseline)}"
        numbers[escape(heading)] = [
            _cell(headline, each.differences[headline] if each else None) for each in comparisons
        ]
    if any(summary.regret for summary in summaries):
        numbers["Regret"] = [_cell("regret", summary.regret) for summary in summaries]
    numbers["Traffic"] = [_cell(TRAFFIC, s.means[TRAFFIC], margin=False) for s in summaries]
    if any(summary.failed for summary in summaries):
        numbers["Failed"] = [f"{summary.failed}/{summary.trials}" for summary in summaries]

    columns = text | numbers
    return "\n".join(
        [
            r"% Needs \usepackage{booktabs}. Means, plus or minus half of their 95% intervals.",
            f"% A mean of fewer than {FEWEST_CLUSTERS} independent scenes has no interval.",
            r"\begin{tabular}{" + "l" * len(text) + "r" * len(numbers) + "}",
            r"\toprule",
            " & ".join(columns) + r" \\",
            r"\midrule",
            *(" & ".join(line) + r" \\" for line in zip(*columns.values(), strict=True)),
            r"\bottomrule",
            r"\end{tabular}",
            "",
        ]
    )


def _cell(measure: str, estimate: Estimate | None, margin: bool = True) -> str:
    if estimate is None:
        return "--"
    parts = [estimate.value]
    if margin and estimate.margin is not None:
        parts.append(estimate.margin)
    return "$" + r" \pm ".join(escape(number(measure, part)) for part in parts) + "$"
