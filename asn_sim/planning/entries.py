"""From a scenario's `strategies` to entries, with their options checked."""

import json
from dataclasses import dataclass, replace
from functools import cache
from inspect import Parameter
from pathlib import Path
from typing import Any, get_args

from pydantic import ConfigDict, TypeAdapter, ValidationError

from asn_sim.dsp.sketch import Bins
from asn_sim.errors import suggest
from asn_sim.planning.flaws import no_such_microphone
from asn_sim.planning.inputs import Inputs
from asn_sim.plugins.catalogue import Catalogue, Found
from asn_sim.plugins.code import Code
from asn_sim.plugins.entry import Entry, Reference
from asn_sim.plugins.interface import ENTRY_KEYS, Strategy
from asn_sim.plugins.options import checked_option, paths_in, survives, typed_options
from asn_sim.plugins.source import is_installed, origin_of
from asn_sim.scenario import schema
from asn_sim.scenario.document import Text, natural
from asn_sim.scenario.keys import Key, format_key
from asn_sim.scenario.problems import Problems
from asn_sim.scenario.validation import explain
from asn_sim.scenario.values import Count

DRAWS = Parameter("draws", Parameter.KEYWORD_ONLY, default=1, annotation=Count)
"""The study can draw any strategy that takes `rng` several times."""


Planned = tuple[list[Strategy], Entry]
"""An entry, with the function of each of its `strategies`."""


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


@dataclass(frozen=True)
class EntryPlanner:
    scenario: schema.Scenario
    catalogue: Catalogue
    inputs: Inputs
    problems: Problems

    def entry(self, index: int) -> Planned | None:
        """The strategy at this place in the list, with its own reference or the scenario's."""
        written, key = self.scenario.strategies[index], ("strategies", index)
        if (found := self._find(written.use, key)) is None:
            return None
        given, errors = dict(written.model_extra or {}), len(self.problems.errors)
        if "reference" in given and "reference" not in found[0].options:
            reference, rules = self._own_reference(given.pop("reference"), (*key, "reference"))
        else:
            reference, rules = self.rule(self.scenario.reference, ("reference",))
        entry = self._with_options(found, given, key, [*ENTRY_KEYS, "reference"])
        if entry is None or len(self.problems.errors) > errors:
            return None
        selection = written.selection or self.scenario.selection
        own = replace(entry, label=written.known_as, selection=selection, reference=reference)
        return [found[0], *rules], own

    def rule(self, written: object, key: Key) -> tuple[Entry | None, list[Strategy]]:
        """With its function. The scenario's own microphone needs none: it is the scene's first."""
        if isinstance(written, schema.RuleEntry) and (found := self._find(written.use, key)):
            return self._with_options(found, written.model_extra or {}, key, ["use"]), [found[0]]
        return None, []

    def check_references(self, entries: list[Entry], microphones: list[str]) -> None:
        """Each reference that is given by its name must be one of the `microphones`."""
        labels = [each.known_as for each in self.scenario.strategies]
        named: list[tuple[Key, object]] = [(("reference",), self.scenario.reference)]
        named += [
            (("strategies", labels.index(e.label), "reference"), e.reference) for e in entries
        ]
        for key, name in named:
            if isinstance(name, str) and microphones and name not in microphones:
                message = no_such_microphone(name, microphones)
                if name in self.catalogue.found:
                    message = f"there is no microphone '{name}'; a rule is written {{use: {name}}}"
                self.problems.obstacle(key, message)

    def _own_reference(self, given: Any, key: Key) -> tuple[Reference, list[Strategy]]:
        try:
            written = _reference_adapter().validate_python(given)
            return (str(written), []) if isinstance(written, str) else self.rule(written, key)
        except ValidationError as failure:
            for error in failure.errors():
                self.problems.error((*key, *error["loc"][1:]), explain(error))
            return None, []

    def _find(self, name: str, key: Key) -> Found | None:
        """The function that a program gave in this place, or else the strategy of this name."""
        catalogue, problems = self.catalogue, self.problems
        use: Any = problems.data
        for part in (*key, "use"):
            use = use if isinstance(use, str) else use[part]
        if isinstance(use, Text) and use.function is not None and use == name:
            with problems.at((*key, "use")):
                return catalogue.inline(use.function)
        elif name in catalogue.found:
            return catalogue.found[name]
        elif not catalogue.problems:  # else it may be in a plugin that failed to load
            hints = [suggest(name, catalogue.found), *catalogue.broken_entry_points]
            problems.error((*key, "use"), f"unknown strategy '{name}'; {'; '.join(hints)}")
        return None

    def _with_options(
        self, found: Found, given: dict[str, Any], key: Key, other_keys: list[str]
    ) -> Entry | None:
        scenario, inputs, problems = self.scenario, self.inputs, self.problems
        (strategy, code), errors = found, len(problems.errors)
        known, options = options_of(strategy), {}
        for name in [name for name in given if name not in known]:
            advice = suggest(name, [*known, *other_keys])
            problems.error((*key, name), f"{strategy.name} has no such option; {advice}")
        for name, option in known.items():
            if name in given:
                options[name] = _given(option, given[name], (*key, name), problems)
                if option.annotation == Bins and isinstance(options[name], list):
                    _check_bins(options[name], scenario.stft.frame // 2, (*key, name), problems)
            elif option.default is Parameter.empty:
                way = f"give it in the entry, or by --set {format_key((*key, name))}=VALUE"
                problems.error(key, f"{strategy.name} needs the option '{name}'; {way}")
            else:
                options |= _default(option)
        if len(problems.errors) > errors:
            return None
        draws = options.pop("draws") if known.get("draws") is DRAWS else None
        defaults = {name: option.default for name, option in strategy.options.items()}
        paths = paths_in(defaults | typed_options(strategy, options))
        inputs.notes += inputs.once((code.digest, "unhashed"), lambda: _unhashed(strategy, code))
        return Entry(
            label=strategy.name,
            use=strategy.name,
            code=code,
            needs=strategy.needs,
            keeps_all=strategy.keeps_all,
            options=options,
            selection="broadband",
            most_seconds=scenario.limits.strategy_seconds,
            most_subsets=scenario.limits.subsets,
            inputs=tuple(inputs.contents(path) for path in paths),
            draws=draws,
        )


@cache
def _reference_adapter() -> TypeAdapter[Any]:
    return TypeAdapter(schema.Reference | None, config=ConfigDict(coerce_numbers_to_str=True))


def _unhashed(strategy: Strategy, code: Code) -> list[str]:
    """The user's own packages that have compiled parts, and so do not travel as source."""
    origins = (Path(each) for each in map(origin_of, code.libraries) if each)
    return [
        f"{strategy.name} imports {origin}, which has compiled parts and is not in the trial's "
        "hash; after changing it, use a new --out"
        for origin in origins
        if origin.exists() and not is_installed(origin)
    ]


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
