"""What `asn-sim strategies` prints."""

import inspect
import sys
from collections.abc import Iterator
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from asn_sim.errors import InputError
from asn_sim.planning.entries import options_of
from asn_sim.plugins.catalogue import find_strategies
from asn_sim.plugins.interface import Strategy


def show_strategies(plugins: list[Path]) -> bool:
    """List all strategies, or test those of the plugins. Returns whether all tests passed."""
    catalogue = find_strategies(plugins)
    if catalogue.problems:
        raise InputError(*catalogue.problems)
    for problem in catalogue.broken_entry_points:
        print(f"Warning: {problem}", file=sys.stderr)
    found = [(each, code) for each, code in catalogue.found.values() if code.source or not plugins]
    if not found:
        raise InputError(f"{', '.join(map(str, plugins))}: there is no strategy in it")
    passed = True
    for strategy, code in found:
        print(*_describe(strategy), sep="\n", flush=True)
        if plugins:
            from asn_sim.trial.probing import probe

            for test, fault in probe(strategy, code):
                passed &= fault is None
                print(f"    FAILED  {test}: {fault}" if fault else f"    ok      {test}")
    return passed


def _describe(strategy: Strategy) -> Iterator[str]:
    oracle = " (an oracle)" if "truth" in strategy.needs else ""
    summary = (strategy.__doc__ or "").partition("\n")[0]
    yield f"{strategy.name}{oracle}: {summary}".removesuffix(": ")
    for name, option in options_of(strategy).items():
        default = "null" if option.default is None else option.default
        given = "required" if default is inspect.Parameter.empty else f"default {default}"
        yield f"    {name}: {_type_name(option.annotation)}, {given}"


def _type_name(annotation: Any) -> str:
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return _type_name(arguments[0])
    if origin in (Union, UnionType):
        return " or ".join(_type_name(each) for each in arguments if each is not NoneType)
    if origin is Literal:
        return " or ".join(map(str, arguments))
    return getattr(origin or annotation, "__name__", str(annotation))
