"""Quality against the subset size, and against the traffic."""

from collections.abc import Iterator

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from asn_sim.report.figures import style
from asn_sim.report.figures.style import Chart
from asn_sim.report.overview import Overview
from asn_sim.report.wording import k_text, sentences, title
from asn_sim.statistics.outcomes import TRAFFIC, Variant
from asn_sim.statistics.summary import Summary

Series = dict[Variant, list[Summary]]

K_LABEL = "microphones selected, k"
SELECTIONS = {"broadband": "broadband selection", "per_frequency": "selection per frequency"}


def headline_by_k(overview: Overview) -> Iterator[Chart]:
    """The first metric against k, with a panel for each kind of selection."""
    measure = overview.headline
    series = _series(overview, [measure])
    if len(overview.ks) < 2 or not series:
        return
    kinds = {variant.selection for variant in series if not variant.keeps_all}
    apart = kinds == set(SELECTIONS) and "selection" not in overview.outcomes.keys
    wide = apart or len(series) > 6
    figure, grid = style.panels(
        1 + apart, 2, 2.9 if wide else 2.5, style.WIDTH if wide else style.COLUMN, sharey=True
    )
    for axes, (kind, heading) in zip(grid, SELECTIONS.items(), strict=False):
        own = {v: s for v, s in series.items() if not apart or v.keeps_all or v.selection == kind}
        _against_k(axes, overview, own, measure)
        axes.set(xlabel=K_LABEL, title=heading if apart else "")
    grid[0].set_ylabel(title(measure))
    _legend(figure, overview, series)
    name = f"{measure.removesuffix('_gain')}_by_k"
    yield Chart(name, f"{title(measure)} against k", _caption(overview, series, [measure]), figure)


def quality_by_k(overview: Overview) -> Iterator[Chart]:
    """Every metric and the cost against k; with one k, the strategies side by side."""
    measures = [*overview.gains, "cost"]
    if not (series := _series(overview, measures)):
        return
    if len(overview.ks) > 1:
        figure, grid = style.panels(len(measures), 2 if len(measures) == 4 else 3, 2.1)
        for axes, measure in zip(grid, measures, strict=True):
            _against_k(axes, overview, series, measure)
            axes.set(xlabel=K_LABEL, ylabel=title(measure))
        _legend(figure, overview, series)
        heading = "Every measure against k"
    else:
        figure = _side_by_side(overview, series, measures)
        heading = f"Quality at k = {overview.ks[0]}" if overview.ks else "Quality"
    caption = sentences(_caption(overview, series, measures), "A lower cost is better.")
    yield Chart("quality_by_k", heading, caption, figure)


def quality_by_bytes(overview: Overview) -> Iterator[Chart]:
    """The first metric against the traffic, with a point for each k."""
    measure = overview.headline
    series = {
        variant: complete
        for variant, summaries in _series(overview, [measure]).items()
        if (complete := [each for each in summaries if each.means[measure] and each.means[TRAFFIC]])
    }
    if not series:
        return
    figure, [axes] = style.panels(1, 1, 2.9)
    for variant, summaries in series.items():
        shares = style.spans([each.means[TRAFFIC] for each in summaries])[0]
        look = style.look(overview, variant, markersize=6)
        style.curve(axes, shares, [each.means[measure] for each in summaries], look)
    axes.axvline(1, color=style.GREY, linewidth=0.6, zorder=0)
    axes.set_xlim(left=0)
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.set(xlabel="traffic, as a share of streaming everything", ylabel=title(measure))
    axes.grid()
    keys = {variant: style.look(overview, variant) for variant in series}
    style.legend(figure, [(style.label(v), style.key(**look)) for v, look in keys.items()])
    caption = sentences(
        "At 100%, as many bytes are sent as when every microphone streams 16-bit audio.",
        "A line joins one strategy's values of k." if len(overview.ks) > 1 else "",
        _caption(overview, series, [measure]),
    )
    yield Chart("quality_by_bytes", "Quality against traffic", caption, figure)


def _series(overview: Overview, measures: list[str]) -> Series:
    """Each shown strategy's summaries by k, if any has a value for these measures."""
    series: Series = {variant: [] for variant in style.shown(overview)}
    for summary in overview.pooled():
        if summary.variant in series:
            series[summary.variant].append(summary)
    return {
        variant: summaries
        for variant, summaries in series.items()
        if any(summary.means[measure] for summary in summaries for measure in measures)
    }


def _against_k(axes: Axes, overview: Overview, series: Series, measure: str) -> None:
    ks = overview.ks
    for variant in (each for each in series if not each.keeps_all):
        by_k = {summary.k: summary.means[measure] for summary in series[variant]}
        style.curve(axes, ks, [by_k.get(k) for k in ks], style.look(overview, variant))
    for variant, summaries in series.items():
        if variant.keeps_all:
            look = style.look(overview, variant, marker="")
            style.level(axes, summaries[0].means[measure], look)
    if len(ks) <= 8:
        axes.set_xticks(ks)
    else:
        axes.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    axes.grid(axis="y")


def _side_by_side(overview: Overview, series: Series, measures: list[str]) -> Figure:
    figure, grid = style.panels(len(measures), 5, 0.19 * len(series) + 0.7, sharey=True)
    for axes, measure in zip(grid, measures, strict=True):
        for row, (variant, summaries) in enumerate(series.items()):
            value, low, high = style.spans([summaries[0].means[measure]])
            look = style.look(overview, variant, linestyle="")
            axes.plot([*low, *high], [row, row], color=look["color"], linewidth=0.8)
            axes.plot(value, [row], **look, clip_on=False)
        axes.set_xlabel(title(measure).replace(" ", "\n", 1))
        axes.margins(x=0.12)
        axes.xaxis.set_major_locator(MaxNLocator(2))
        axes.tick_params(axis="y", length=0)
        axes.grid()
    style.name_rows(grid[0], [_label(overview, summaries[0], 36) for summaries in series.values()])
    return figure


def _label(overview: Overview, summary: Summary, longest: int = 52) -> str:
    kept = f" (k = {k_text(overview.rows(summary))})" if summary.variant.keeps_all else ""
    return style.label(summary.variant, longest) + kept


def _legend(figure: Figure, overview: Overview, series: Series) -> None:
    entries = []
    for variant, summaries in series.items():
        look = style.look(overview, variant) | ({"marker": ""} if variant.keeps_all else {})
        entries.append((_label(overview, summaries[0]), style.key(**look)))
    style.legend(figure, entries)


def _caption(overview: Overview, series: Series, measures: list[str]) -> str:
    summaries = [summary for each in series.values() for summary in each]
    estimates = [summary.means[measure] for summary in summaries for measure in measures]
    has_bars = any(estimate and estimate.interval for estimate in estimates)
    return sentences(
        "Means over the scenes.",
        style.on_intervals(estimates),
        "They show how scenes differ; the paired differences tell strategies apart." * has_bars,
        overview.basis(summaries),
        style.on_choice(overview, series),
    )
