"""Finds strategies: the built-in ones, installed entry points, and plugin files."""

import ast
import inspect
import pkgutil
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

from asn_sim.errors import InputError
from asn_sim.plugins.code import Code, describe_fault
from asn_sim.plugins.inline import inline_code
from asn_sim.plugins.interface import Strategy
from asn_sim.plugins.loading import importable, may_load_more
from asn_sim.plugins.source import MAIN, Module, Source, foreign_imports, read_source, source_digest
from asn_sim.seeds import digest

BUILT_IN = "asn_sim.methods.strategies"
ENTRY_POINTS = "asn_sim.strategies"
BUILT_IN_0_1 = {
    *("all", "earliest", "envelope_variance", "exhaustive", "greedy", "group_sparsity"),
    *("loudest", "nearest", "random", "shortlist"),
}
"""Any later built-in gives way to a plugin of its name, which may be the older of the two."""

Found = tuple[Strategy, Code]
"""A strategy as this process has it, and the code from which a worker gets its own."""


@dataclass
class Catalogue:
    found: dict[str, Found] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)  # of plugin files, and names that clash
    broken_entry_points: list[str] = field(default_factory=list)  # these stop no other strategy
    replaced: set[str] = field(default_factory=set)  # built-ins that have given way
    _inline: dict[Strategy, Code] = field(default_factory=dict)

    def add(self, found: Iterable[Found]) -> None:
        for strategy, code in found:
            if self._gives_way(strategy.name):
                del self.found[strategy.name]
            _, first = self.found.setdefault(strategy.name, (strategy, code))
            if (code.place, code.attribute) != (first.place, first.attribute):
                self.problems.append(_clash(strategy.name, code.place, first.place))

    def inline(self, function: Any) -> Found:
        """A strategy that a program gives in place of a name. Raises InputError."""
        if not isinstance(function, Strategy):
            raise InputError("this function is no strategy; put @asn_sim.strategy above it")
        # Under a listed name, the stored scenario would run the other strategy.
        listed, _ = self.found.get(function.name, (function, None))
        elsewhere = Path(listed.place).resolve() != Path(function.place).resolve()
        if elsewhere and not self._gives_way(function.name):
            raise InputError(_clash(function.name, function.place, listed.place))
        if function not in self._inline:
            self._inline[function] = inline_code(function)
        return function, self._inline[function]

    def _gives_way(self, name: str) -> bool:
        _, code = self.found.get(name, (None, Code()))
        if gives := code.module.startswith(f"{BUILT_IN}.") and name not in BUILT_IN_0_1:
            self.replaced.add(name)
        return gives


def find_strategies(plugins: Iterable[Path] = ()) -> Catalogue:
    """`plugins` are files, or folders of them."""
    catalogue = Catalogue()
    for module in pkgutil.iter_modules(import_module(BUILT_IN).__path__, f"{BUILT_IN}."):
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


def entrants(plugins: Sequence[Path]) -> dict[Path, list[str]]:
    """The names of the strategies in each file or folder. Raises InputError."""
    names = {}
    for path in (each.expanduser() for each in plugins):
        catalogue = find_strategies([path])
        names[path] = [name for name, (_, code) in catalogue.found.items() if code.source]
        if catalogue.problems or not names[path]:
            raise InputError(*catalogue.problems or [f"{path}: there is no strategy in it"])
    return names


def read_plugin(file: Path, required: bool = True) -> list[Found]:
    """The strategies that a file defines."""
    if not file.is_file():
        raise InputError(f"{file}: there is no such plugin")
    files: tuple[str, ...] = ()
    try:
        source = read_source(file.resolve())
        files = tuple(module.file for module in source)
        with importable(source):
            strategies = _strategies_in(MAIN, None)
        source = read_source(file.resolve())  # the plugin may have put more on the path
        files = tuple(module.file for module in source)
        own = {module.name for module in source} if required else {MAIN}
        code = Code(digest=source_digest(source), files=files, source=source, module=MAIN)
        code = _with_libraries(code, source)
        found = [
            _with_code(each, code, attribute)
            for attribute, each in strategies.items()
            if each.function.__module__ in own
        ]
    except (Exception, SystemExit) as error:
        fault = describe_fault(error, files)
        placed = fault.startswith(str(file.resolve().parent))
        raise InputError(fault if placed else f"{file}: {fault}") from error
    _check_defined_once(source[0], {strategy.name for strategy, _ in found})
    if required and not found:
        raise InputError(f"{file}: it defines no strategy; put @asn_sim.strategy above a function")
    return found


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


def _installed(module: str, attribute: str | None, whole_package: bool) -> list[Found]:
    found = _strategies_in(module, attribute)
    if not found:
        raise TypeError("it is no strategy; put @asn_sim.strategy above the function")
    file = Path(inspect.getfile(sys.modules[module]))
    files = [file]
    if whole_package:  # its helpers decide its results too
        folders = getattr(sys.modules[module.partition(".")[0]], "__path__", [])
        files = sorted(each for folder in folders for each in Path(folder).rglob("*.py"))
        files = files or [Path(each.file) for each in read_source(file)]
    texts = digest([each.read_text("utf-8", "replace") for each in files if each.is_file()])
    names = tuple(map(str, files)) if whole_package else ()
    code = Code(digest=texts, files=names, module=module)
    return [_with_code(each, code, attribute) for attribute, each in found.items()]


def _strategies_in(module: str, attribute: str | None) -> dict[str, Strategy]:
    members = reversed(vars(import_module(module)).items())  # of two aliases, the first stays
    wanted = (pair for pair in members if isinstance(pair[1], Strategy))
    names = {each: name for name, each in wanted if attribute in (None, name)}
    return {name: each for each, name in reversed(names.items())}


def _with_libraries(code: Code, source: Source) -> Code:
    libraries = foreign_imports(source)
    watched = may_load_more((module.text for module in source), libraries)
    return replace(code, libraries=libraries, watched=watched)


def _with_code(strategy: Strategy, code: Code, attribute: str) -> Found:
    _ = strategy.options  # raises now for an annotation that names nothing
    return strategy, replace(code, place=strategy.place, attribute=attribute)
