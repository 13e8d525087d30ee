"""From a scenario's `strategies` to what the fusion center runs, with their options checked."""

import inspect
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

from pydantic import ValidationError

from asn_sim.errors import InputError, suggest
from asn_sim.plugins.catalogue import Catalogue, Listing, Option
from asn_sim.plugins.interface import ENTRY_KEYS
from asn_sim.plugins.options import checked_option, survives
from asn_sim.scenario import schema
from asn_sim.scenario.document import Text, natural
from asn_sim.scenario.keys import Key
from asn_sim.scenario.problems import Problems
from asn_sim.scenario.validation import explain
from asn_sim.scenario.values import Count
from asn_sim.trial.orders import Selector

DRAWS = Option(Count, 1)
"""The study can draw any strategy that takes `rng` several times."""


@dataclass(frozen=True)
class Entry:
    label: str
    listing: Listing
    options: dict[str, Any]  # the defaults included
    draws: int | None
    selection: str
    limits: schema.Limits

    def selectors(self) -> list[Selector]:
        takes_k, per_frequency = "k" in self.listing.needs, self.selection == "per_frequency"
        limits = self.limits.strategy_seconds, self.limits.subsets
        draws = [None] if self.draws is None else range(self.draws)
        return [
            Selector(self.listing.code, self.options, takes_k, per_frequency, d, *limits)
            for d in draws
        ]

    def labels(self, draw: int | None) -> dict[str, Any]:
        return {
            "strategy": self.label,
            "use": self.listing.name,
            "options": self.options,
            "selection": self.selection,
            "oracle": "truth" in self.listing.needs,
            "keeps_all": self.listing.keeps_all,
            "draw": draw,
        }

    def written(self) -> dict[str, Any]:
        """Its options as a scenario gives them."""
        return ({} if self.draws is None else {"draws": self.draws}) | self.options


def options_of(listing: Listing) -> dict[str, Option]:
    return ({"draws": DRAWS} if "rng" in listing.needs else {}) | listing.options


def check_labels(scenario: schema.Scenario, problems: Problems) -> None:
    first: dict[str, int] = {}
    for index, entry in enumerate(scenario.strategies):
        label = entry.known_as
        if first.setdefault(label, index) != index:
            other = problems.place(("strategies", first[label]))
            problems.error(
                ("strategies", index), f"'{label}' is also at {other}; give one a `label`"
            )


def plan_entry(
    scenario: schema.Scenario, index: int, catalogue: Catalogue, problems: Problems
) -> Entry | None:
    entry, key = scenario.strategies[index], ("strategies", index)
    if (listing := catalogue.listings.get(entry.use)) is None:
        if not catalogue.problems:  # else it may be in a plugin that failed to load
            hints = [suggest(entry.use, catalogue.listings), *catalogue.broken_entry_points]
            problems.error((*key, "use"), f"unknown strategy '{entry.use}'; {'; '.join(hints)}")
        return None
    given, known, options = entry.model_extra or {}, options_of(listing), {}
    errors = len(problems.errors)
    for name in [name for name in given if name not in known]:
        advice = suggest(name, [*known, *ENTRY_KEYS])
        problems.error((*key, name), f"{listing.name} has no such option; {advice}")
    for name, option in known.items():
        if name in given:
            options[name] = _given(option, given[name], (*key, name), problems)
        elif option.default is inspect.Parameter.empty:
            problems.error(key, f"{listing.name} needs the option '{name}'")
        else:
            options |= _default(name, option)
    if len(problems.errors) > errors:
        return None
    if listing.code.module.startswith("asn_sim.") and isinstance(options.get("bins"), list):
        with problems.at((*key, "bins")):
            _check_bins(options["bins"], scenario.stft.frame // 2)
    draws = options.pop("draws") if known.get("draws") is DRAWS else None
    selection = entry.selection or scenario.selection
    return Entry(entry.known_as, listing, options, draws, selection, scenario.limits)


def _check_bins(bins: list[int], last: int) -> None:
    if max(bins) > last:
        raise InputError(f"there is no bin {max(bins)}; they run from 0 to {last}")


def _given(option: Option, value: Any, key: Key, problems: Problems) -> Any:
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


def _default(name: str, option: Option) -> dict[str, Any]:
    """A default that a scenario could not give is left to the function."""
    try:
        value = checked_option(option.annotation, option.default)
        json.dumps(value, allow_nan=False)
    except (ValueError, TypeError):
        return {}
    return {name: value} if survives(option.annotation, option.default) else {}
