"""Dotted keys into a scenario's data, such as `room.t60` or `strategies.LABEL.sparsity`."""

import re
from collections.abc import Sequence
from typing import Any

from asn_sim.errors import InputError, suggest
from asn_sim.scenario.document import Text

Key = tuple[str | int, ...]

_NAMING = {"strategies": "use", "metrics": "use", "flaws": "kind"}  # what a bare entry stands for


def split_key(key: str) -> list[str]:
    """A list's entries go by name, by label or as `[index]`. Below `sweep`, dots are kept."""
    if key.startswith("sweep."):
        return ["sweep", key.removeprefix("sweep.")]
    return (re.sub(r"(\[[0-9]{1,9}\])", r".\1", key) if "[" in key else key).split(".")


def format_key(key: Key) -> str:
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in key)[1:]


def assigned(data: dict[Any, Any], key: Text, value: Any) -> dict[Any, Any]:
    """A copy of `data` with this value in place of the key's whole value."""

    def descend(node: Any, parts: list[str], naming: str) -> Any:
        if not parts:
            return value
        if isinstance(node, list):
            index, rest = _find(node, parts, key)
            entry = {naming: node[index]} if rest and isinstance(node[index], str) else node[index]
            return [*node[:index], descend(entry, rest, "name"), *node[index + 1 :]]
        if not isinstance(node, dict | None):
            raise InputError(f"{key.place}: {key}: '{parts[0]}' is below a plain value, {node}")
        old, name = node or {}, parts[0]
        inner = old.get(name)
        if node is data and name == "enhancer" and parts[1:] and not isinstance(inner, dict):
            inner = {"use": inner or "wpe"}
        new = descend(inner, parts[1:], _NAMING.get(name, "name"))
        if name in old and parts[1:]:
            return old | {name: new}
        # The key itself is replaced, so that a message about it names where it was set.
        kept = {each: content for each, content in old.items() if each != name}
        return kept | {Text.of(name, key.place, key.folder): new}

    if not all(split_key(key)) or len(split_key(key)) > 10:
        raise InputError(f"{key.place}: '{key}' is not a dotted key such as room.t60")
    return descend(data, split_key(key), "name")


def looked_up(data: Any, key: str) -> Any:
    """The value at a dotted key. Raises KeyError."""
    parts = split_key(key)
    while parts:
        if isinstance(data, list | tuple):
            try:
                index, parts = _find(data, parts, key)
            except InputError:
                raise KeyError(key) from None
            data = data[index]
        elif isinstance(data, dict):
            data, parts = data[parts[0]], parts[1:]
        else:
            raise KeyError(key)
    return data


def canonical(data: Any, key: str) -> str:
    """One spelling for a key: each list's entry by its name if it has one, else by its index."""
    parts, spelt = split_key(key), ""
    while parts:
        if isinstance(data, list):
            try:
                index, parts = _find(data, parts, key)
            except InputError:
                break
            unique = [*map(entry_name, data)].index(entry_name(data[index])) == index
            data = data[index]
            named = (
                entry_name(data) and (isinstance(data, dict) or spelt.count(".") == 1) and unique
            )
            spelt += f".{entry_name(data)}" if named else f"[{index}]"
        else:
            data = data.get(parts[0]) if isinstance(data, dict) else None
            spelt += f".{parts.pop(0)}"
    return (spelt + "".join(f".{part}" for part in parts))[1:].replace(".[", "[")


def place_of(data: Any, key: Key, default: str) -> str:
    """The file and line of a key, or of the nearest thing above it that was written."""
    place = default
    for part in key:
        if isinstance(data, dict) and part in data:
            place = next(getattr(each, "place", place) for each in data if each == part)
            data = data[part]
            place = data.place if isinstance(data, Text) else place
        elif isinstance(data, list) and isinstance(part, int) and part < len(data):
            data = data[part]
            first = next(iter(data), None) if isinstance(data, dict | list) else data
            place = getattr(first, "place", place)
        elif not isinstance(part, int):  # an index is passed over where one value stands for a list
            break
    return place


def entry_name(entry: Any) -> str:
    if isinstance(entry, dict):
        return str(next(filter(None, map(entry.get, ("label", "use", "name", "kind"))), ""))
    return entry if isinstance(entry, str) else ""


def _find(entries: Sequence[Any], parts: list[str], key: str) -> tuple[int, list[str]]:
    names = [entry_name(entry) for entry in entries]
    for count in range(len(parts), 0, -1):  # a name may hold dots
        if (name := ".".join(parts[:count])) in names:
            return names.index(name), parts[count:]
    if (index := re.fullmatch(r"\[?([0-9]{1,9})\]?", parts[0])) and int(index[1]) < len(entries):
        return int(index[1]), parts[1:]
    advice = suggest(parts[0], filter(None, names))
    raise InputError(
        f"{getattr(key, 'place', '')}: {key}: there is no entry '{parts[0]}'; {advice}"
    )
