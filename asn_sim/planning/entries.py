"""From a scenario's `strategies` to entries, with their options checked."""

import json
from inspect import Parameter
from pathlib import Path
from typing import Any, get_args

from pydantic import ValidationError

from asn_sim.dsp.sketch import Bins
from asn_sim.errors import suggest
from asn_sim.planning.inputs import Inputs
from asn_sim.plugins.catalogue import Catalogue, Found
from asn_sim.plugins.code import Code
from asn_sim.plugins.entry import Entry
from asn_sim.plugins.interface import ENTRY_KEYS, Strategy
from asn_sim.plugins.options import checked_option, paths_in, survives, typed_options
from asn_sim.plugins.source import is_installed, origin_of
from asn_sim.scenario import schema
from asn_sim.scenario.document import Text, natural
from asn_sim.scenario.keys import Key
from asn_sim.scenario.problems import Problems
from asn_sim.scenario.validation import explain
from asn_sim.scenario.values import Count

DRAWS = Parameter("draws", Parameter.KEYWORD_ONLY, default=1, annotation=Count)
"""The study can draw any strategy that takes `rng` several times."""


def options_of(strategy: Strategy) -> dict[str, Parameter]:
    return ({"draws": DRAWS} if "rng" in strategy.needs else {}) | strategy.options


def check_labels(scenario: schema.Scenario, problems: Problems) -> None:
    first: dict[str, int] = {}
    for index, entry in enumerate(scenario.strategies):
        label = entry.known_as
        if first.setdefault(label, index) != index:
            other = problems.where(("strategies", first[label]))
            problems.error(
                ("strategies", index), f"'{label}' is also at {other}; give one a `label`"
            )


def plan_entry(
    scenario: schema.Scenario, index: int, catalogue: Catalogue, inputs: Inputs, problems: Problems
) -> tuple[Strategy, Entry] | None:
    written, key = scenario.strategies[index], ("strategies", index)
    if (found := _find(written.use, index, catalogue, problems)) is None:
        return None
    (strategy, code), errors = found, len(problems.errors)
    given, known, options = written.model_extra or {}, options_of(strategy), {}
    for name in [name for name in given if name not in known]:
        advice = suggest(name, [*known, *ENTRY_KEYS])
        problems.error((*key, name), f"{strategy.name} has no such option; {advice}")
    for name, option in known.items():
        if name in given:
            options[name] = _given(option, given[name], (*key, name), problems)
            if option.annotation == Bins and isinstance(options[name], list):
                _check_bins(options[name], scenario.stft.frame // 2, (*key, name), problems)
        elif option.default is Parameter.empty:
            problems.error(key, f"{strategy.name} needs the option '{name}'")
        else:
            options |= _default(option)
    if len(problems.errors) > errors:
        return None
    draws = options.pop("draws") if known.get("draws") is DRAWS else None
    defaults = {name: option.default for name, option in strategy.options.items()}
    paths = paths_in(defaults | typed_options(strategy, options))
    inputs.notes += inputs.once((code.digest, "unhashed"), lambda: _unhashed(strategy, code))
    return strategy, Entry(
        label=written.known_as,
        use=strategy.name,
        code=code,
        needs=strategy.needs,
        keeps_all=strategy.keeps_all,
        options=options,
        selection=written.selection or scenario.selection,
        most_seconds=scenario.limits.strategy_seconds,
        most_subsets=scenario.limits.subsets,
        inputs=tuple(inputs.contents(path) for path in paths),
        draws=draws,
    )


def _unhashed(strategy: Strategy, code: Code) -> list[str]:
    """The user's own packages that have compiled parts, and so do not travel as source."""
    origins = (Path(each) for each in map(origin_of, code.libraries) if each)
    return [
        f"{strategy.name} imports {origin}, which has compiled parts and is not in the trial's "
        "hash; after changing it, use a new --out"
        for origin in origins
        if origin.exists() and not is_installed(origin)
    ]


def _find(name: str, index: int, catalogue: Catalogue, problems: Problems) -> Found | None:
    """The function that a program gave in this place, or else the strategy of this name."""
    key, written = ("strategies", index, "use"), problems.data["strategies"][index]
    use = written.get("use") if isinstance(written, dict) else written
    if isinstance(use, Text) and use.function is not None and use == name:
        with problems.at(key):
            return catalogue.inline(use.function)
    elif name in catalogue.found:
        return catalogue.found[name]
    elif not catalogue.problems:  # else it may be in a plugin that failed to load
        hints = [suggest(name, catalogue.found), *catalogue.broken_entry_points]
        problems.error(key, f"unknown strategy '{name}'; {'; '.join(hints)}")
    return None


def _check_bins(bins: list[int], last: int, key: Key, problems: Problems) -> None:
    if max(bins) > last:
        problems.error(key, f"there is no bin {max(bins)}; they run from 0 to {last}")


def _given(option: Parameter, value: Any, key: Key, problems: Problems) -> Any:
    if isinstance(value, Text) and Path in (option.annotation, *get_args(option.annotation)):
        value = str(value.folder / Path(value).expanduser())
    failures = []
    for reading in (natural(value), value):  # `007` is a number, unless the option is text
        try:
            checked = checked_option(option.annotation, reading)
            json.dumps(checked, allow_nan=False)
        except ValidationError as failure:
            failures.append(explain(failure.errors()[0]))
        except (ValueError, TypeError):
            failures.append("should be finite numbers, text, or lists and mappings of these")
        else:
            return checked
    problems.error(key, failures[0])
    return None


def _default(option: Parameter) -> dict[str, Any]:
    """A default that a scenario could not give is left to the function."""
    try:
        value = checked_option(option.annotation, option.default)
        json.dumps(value, allow_nan=False)
    except (ValueError, TypeError):
        return {}
    return {option.name: value} if survives(option.annotation, option.default) else {}
