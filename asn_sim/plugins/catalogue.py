"""Finds strategies: the built-in ones, installed entry points, and plugin files."""

import ast
import inspect
import pkgutil
import sys
from collections.abc import Iterable
from dataclasses import dataclass, field
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

from asn_sim.errors import InputError
from asn_sim.methods import strategies as builtin
from asn_sim.plugins.code import Code, describe_fault
from asn_sim.plugins.interface import Strategy
from asn_sim.plugins.options import annotation_of
from asn_sim.plugins.source import MAIN, Module, Source, read_source
from asn_sim.seeds import digest

ENTRY_POINTS = "asn_sim.strategies"


@dataclass(frozen=True)
class Option:
    annotation: Any
    default: Any  # inspect.Parameter.empty where it is required


@dataclass(frozen=True)
class Listing:
    """What is known of a strategy without running it."""

    name: str
    summary: str
    needs: tuple[str, ...]
    keeps_all: bool
    options: dict[str, Option]
    code: Code


@dataclass
class Catalogue:
    listings: dict[str, Listing] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)  # of plugin files, and names that clash
    broken_entry_points: list[str] = field(default_factory=list)  # these stop no other strategy

    def add(self, listings: Iterable[Listing]) -> None:
        for listing in listings:
            first = self.listings.setdefault(listing.name, listing)
            this, other = listing.code, first.code
            if (this.place, this.attribute) != (other.place, other.attribute):
                self.problems.append(_clash(listing.name, this.place, other.place))


def find_strategies(plugins: Iterable[Path] = ()) -> Catalogue:
    """`plugins` are files, or folders of them."""
    catalogue = Catalogue()
    for module in pkgutil.iter_modules(builtin.__path__, f"{builtin.__name__}."):
        catalogue.add(_installed(module.name, None, whole_package=False))
    for entry in metadata.entry_points(group=ENTRY_POINTS):
        try:
            catalogue.add(_installed(entry.module, entry.attr, whole_package=True))
        except (Exception, SystemExit) as error:
            catalogue.broken_entry_points.append(
                f"the entry point {entry.name} = {entry.value} fails to load: {error!r}"
            )
    for path in plugins:
        for file in sorted(path.glob("[!_.]*.[pP][yY]")) if path.is_dir() else [path]:
            try:
                catalogue.add(read_plugin(file, required=file == path))
            except InputError as error:
                catalogue.problems += error.problems
    return catalogue


def read_plugin(file: Path, required: bool = True) -> list[Listing]:
    """The strategies that a file defines."""
    if not file.is_file():
        raise InputError(f"{file}: there is no such plugin")
    files: tuple[str, ...] = ()
    try:
        source = read_source(file.resolve())
        files = tuple(module.file for module in source.modules)
        with source.importable():
            found = _strategies_in(MAIN, None)
        source = read_source(file.resolve())  # the plugin may have put more on the path
        files = tuple(module.file for module in source.modules)
        own = {module.name for module in source.modules} if required else {MAIN}
        listings = [
            _listing(each, Code(MAIN, attribute, _place(each), source.digest, files, source))
            for attribute, each in found.items()
            if each.function.__module__ in own
        ]
    except (Exception, SystemExit) as error:
        fault = describe_fault(error, files)
        placed = fault.startswith(str(file.resolve().parent))
        raise InputError(fault if placed else f"{file}: {fault}") from error
    _check_defined_once(source.modules[0], {listing.name for listing in listings})
    if required and not listings:
        raise InputError(f"{file}: it defines no strategy; put @asn_sim.strategy above a function")
    return listings


def _check_defined_once(module: Module, names: set[str]) -> None:
    lines: dict[str, int] = {}
    for node in ast.parse(module.text).body:
        if isinstance(node, ast.FunctionDef) and node.decorator_list and node.name in names:
            if node.name in lines:
                first = f"{module.file}:{lines[node.name]}"
                raise InputError(_clash(node.name, f"{module.file}:{node.lineno}", first))
            lines[node.name] = node.lineno


def _clash(name: str, place: str, first: str) -> str:
    return f"{place}: a strategy named '{name}' is at {first} already; rename one of them"


def _installed(module: str, attribute: str | None, whole_package: bool) -> list[Listing]:
    found = _strategies_in(module, attribute)
    if not found:
        raise TypeError("it is no strategy; put @asn_sim.strategy above the function")
    file = Path(inspect.getfile(sys.modules[module]))
    files = [file]
    if whole_package:  # its helpers decide its results too
        folders = getattr(sys.modules[module.partition(".")[0]], "__path__", [])
        files = sorted(each for folder in folders for each in Path(folder).rglob("*.py"))
        files = files or [Path(each.file) for each in read_source(file).modules]
    texts = digest([each.read_text("utf-8", "replace") for each in files if each.is_file()])
    names = tuple(map(str, files)) if whole_package else ()
    return [
        _listing(each, Code(module, name, _place(each), texts, names, Source(())))
        for name, each in found.items()
    ]


def _strategies_in(module: str, attribute: str | None) -> dict[str, Strategy]:
    members = reversed(vars(import_module(module)).items())  # of two aliases, the first stays
    wanted = (pair for pair in members if isinstance(pair[1], Strategy))
    names = {each: name for name, each in wanted if attribute in (None, name)}
    return {name: each for each, name in reversed(names.items())}


def _listing(strategy: Strategy, code: Code) -> Listing:
    options = {
        name: Option(annotation_of(strategy, name), option.default)
        for name, option in strategy.options.items()
    }
    return Listing(
        name=strategy.name,
        summary=(strategy.__doc__ or "").partition("\n")[0],
        needs=strategy.needs,
        keeps_all=strategy.keeps_all,
        options=options,
        code=code,
    )


def _place(strategy: Strategy) -> str:
    code = inspect.unwrap(strategy.function).__code__
    return f"{code.co_filename}:{code.co_firstlineno}"
