"""The scenario with every setting spelt out, as a result folder stores it."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from asn_sim.plugins.entry import Entry, Reference, written_reference
from asn_sim.scenario import schema
from asn_sim.scenario.document import dump, natural
from asn_sim.scenario.keys import looked_up, split_key
from asn_sim.scenario.sweep import Axis, Combination, is_strategy_key
from asn_sim.scenario.values import rebased


class SettledScenario:
    """Learns the checked value of each swept key while the combinations are planned."""

    def __init__(self, axes: list[Axis]) -> None:
        self._axes = axes
        self._first: tuple[schema.Scenario, list[Entry], list[int], Entry | None] | None = None
        self._values: dict[tuple[str, int], Any] = {}

    @property
    def first(self) -> schema.Scenario:
        assert self._first is not None
        return self._first[0]

    def learn(
        self, combination: Combination, scenario: schema.Scenario, rule: Entry | None
    ) -> None:
        """Learn the keys that all strategies share. `rule` is the scenario's, if it has one."""
        for key, row in self._unknown(combination):
            if not is_strategy_key(key):
                settings = scenario.model_dump(exclude_unset=True)
                settings |= {"reference": _as_stated(rule, scenario.reference)} if rule else {}
                with suppress(KeyError):  # the value renamed its own entry; it stays as written
                    self._values[key, row] = looked_up(settings, key)

    def learn_own(self, combination: Combination, scenario: schema.Scenario, entry: Entry) -> None:
        """Learn the keys of one strategy."""
        for key, row in self._unknown(combination):
            if owner_of(key, scenario) == entry.label:
                written = next(e for e in scenario.strategies if e.known_as == entry.label)
                reference = _as_stated(
                    entry.reference, (written.model_extra or {}).get("reference")
                )
                own = {"selection": entry.selection, "reference": reference, **entry.written()}
                self._values[key, row] = own[split_key(key)[-1]]

    def settle(
        self, scenario: schema.Scenario, entries: list[Entry], sizes: list[int], rule: Entry | None
    ) -> None:
        self._first = self._first or (scenario, entries, sizes, rule)

    def value(self, axis: Axis, row: int, key: str, folder: Path) -> Any:
        """A swept value as JSON holds it, with paths relative to `folder`."""
        if (key, row) not in self._values:  # none of its combinations could run
            return natural(axis.rows[row][axis.keys.index(key)])
        return _plain(self._values[key, row], folder)

    def text(self, folder: Path) -> str:
        """YAML that runs again as it is from `folder`."""
        assert self._first is not None
        scenario, entries, sizes, rule = self._first
        data = _plain(scenario.model_dump(exclude={"strategies", "sweep"}), folder)
        data["strategies"] = [
            {"use": entry.use, "label": entry.label}
            | ({"selection": written.selection} if written.selection else {})
            | (
                {"reference": written_reference(entry.reference)}
                if "reference" in (written.model_extra or {})
                else {}
            )
            | entry.written()
            for entry, written in zip(entries, scenario.strategies, strict=True)
        ]
        data["reference"] = written_reference(rule) or data["reference"]
        data["flaws"] = [
            stated | flaw.settings
            for stated, flaw in zip(data["flaws"], scenario.flaws, strict=True)
        ]
        # Left out, k follows the number of microphones, which a sweep may vary.
        data["k"] = list(scenario.k or sizes) if scenario.k or not self._axes else None
        data["sweep"] = {", ".join(axis.keys): self._rows(axis, folder) for axis in self._axes}
        for section in ("room", "rirs", "nodes", "sources", "flaws"):
            data[section] = _without_nulls(data[section])
        unused = "rirs" if scenario.room else "room"
        text = dump({key: data[key] for key in schema.Scenario.model_fields if key != unused})
        if inline := dict.fromkeys(
            each.use for entry in entries for each in entry.strategies if each.code.pickled
        ):
            return (
                f"# A program gave these strategies as functions: {', '.join(inline)}.\n"
                "# To run this file, save them in a plugin and list that under `plugins`.\n" + text
            )
        return text

    def _unknown(self, combination: Combination) -> list[tuple[str, int]]:
        pairs = ((key, row) for axis, row in combination for key in axis.keys)
        return [pair for pair in pairs if pair not in self._values]

    def _rows(self, axis: Axis, folder: Path) -> list[Any]:
        rows = [
            [self.value(axis, row, key, folder) for key in axis.keys]
            for row in range(len(axis.rows))
        ]
        return rows if len(axis.keys) > 1 else [row[0] for row in rows]


def owner_of(key: str, scenario: schema.Scenario) -> str | None:
    """The label of the strategy whose option a swept key is."""
    label = key.rpartition(".")[0].removeprefix("strategies.")
    known = any(label == entry.known_as for entry in scenario.strategies)
    return label if known and is_strategy_key(key) and not key.endswith("]") else None


def _as_stated(reference: Reference, stated: Any) -> Any:
    """A rule with just the options that the scenario states, which keeps a swept value short."""
    full = written_reference(reference)
    if not isinstance(full, dict) or not isinstance(stated, dict | schema.RuleEntry):
        return full
    return {name: value for name, value in full.items() if name in dict(stated)}


def _plain(value: Any, folder: Path) -> Any:
    if isinstance(value, dict):
        return {str(key): _plain(each, folder) for key, each in value.items()}
    if isinstance(value, list | tuple):
        if len(value) == 1 and isinstance(value[0], Path):
            return rebased(value[0], folder)
        return [_plain(each, folder) for each in value]
    return rebased(value, folder) if isinstance(value, Path) else value


def _without_nulls(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_nulls(each) for key, each in value.items() if each is not None}
    return [_without_nulls(each) for each in value] if isinstance(value, list) else value
