"""A strategy that is handed over as a function, as from a notebook: hashed and shipped as it is.

A plugin file is hashed by its text. A function has no such boundary, so its hash follows all that
it reaches: its source, its defaults, and the user's functions, classes and values that it names.
"""

import dis
import hashlib
import inspect
import io
import sys
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from asn_sim.errors import InputError
from asn_sim.plugins.code import Code, CodePickler
from asn_sim.plugins.interface import Strategy
from asn_sim.plugins.source import is_installed, read_imports, source_digest
from asn_sim.seeds import digest

# What Python keeps in a module or a class for itself. It differs between two equal definitions.
_BOOKKEEPING = {
    *("__builtins__", "__cached__", "__file__", "__loader__", "__path__", "__spec__"),
    *("__dict__", "__firstlineno__", "__module__", "__slotnames__", "__weakref__", "_abc_impl"),
    "__warningregistry__",
}


def inline_code(strategy: Strategy) -> Code:
    """Raises InputError if it cannot travel to a worker."""
    try:
        # Annotations that are text can be resolved only here. The result travels with it.
        _ = strategy.options
        reached = _Fingerprinter(described := io.BytesIO())
        reached.dump(strategy)
        with ExitStack() as stack:
            for module in reached.homes - set(cloudpickle.list_registry_pickle_by_value()):
                cloudpickle.register_pickle_by_value(sys.modules[module])
                stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[module])
            CodePickler(pickled := io.BytesIO()).dump(strategy)
        imported, held = read_imports(sorted(reached.imports)), read_imports(sorted(reached.held))
    except Exception as error:
        raise InputError(
            f"{strategy.name} ({strategy.place}) cannot be sent to a worker: "
            f"{type(error).__name__}: {error}; create what it uses inside the function"
        ) from error
    source = tuple(dict.fromkeys([*imported, *held]))
    return Code(
        place=strategy.place,
        digest=digest(hashlib.sha256(described.getbuffer()).hexdigest(), source_digest(imported)),
        files=(*sorted(reached.files), *(module.file for module in source)),
        source=source,
        attribute=strategy.name,
        pickled=pickled.getvalue(),
    )


class _Fingerprinter(cloudpickle.Pickler):  # type: ignore[misc]
    """Writes bytes that are equal for equal definitions, in any cell, session and process."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.files: set[str] = set()  # of the user's functions
        self.homes: set[str] = set()  # the user's modules that something comes from
        self.held: set[str] = set()  # those that are named as a whole
        self.imports: set[str] = set()  # what the functions import when they run
        self._seen: dict[int, tuple[int, Any]] = {}

    def persistent_id(self, value: Any) -> Any:
        """What stands for a value, or None where pickle's own form will do."""
        if type(value) is str:  # pickle tells equal texts apart by their identity
            return value.encode(errors="surrogatepass")
        if type(value) in (set, frozenset):
            return [sorted(value, key=repr)]
        if isinstance(value, CodeType):
            return value.co_code, value.co_consts, value.co_names, value.co_varnames
        is_wrapper = callable(value) and "__wrapped__" in getattr(value, "__dict__", ())
        if not (is_wrapper or isinstance(value, FunctionType | ModuleType | type)):
            return None
        if id(value) in self._seen:
            return self._seen[id(value)][0]
        self._seen[id(value)] = len(self._seen), value
        return self._definition(value)

    def _definition(self, value: Any) -> Any:
        home = value.__name__ if isinstance(value, ModuleType) else value.__module__
        name = getattr(value, "__qualname__", "")
        if _is_library(home):
            if not name or isinstance(value, type) or _found(home, name) is value:
                return home, name
        elif home in sys.modules:
            self.homes.add(home)
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, ModuleType):
            self.held.add(home.partition(".")[0])
        elif not isinstance(value, type):  # what a decorator made of a function
            return type(value), value.__wrapped__
        members = {key: each for key, each in vars(value).items() if key not in _BOOKKEEPING}
        return name, getattr(value, "__bases__", ()), sorted(members.items())

    def _function(self, function: FunctionType) -> Any:
        """Its bytecode counts too: Python may not have the source, or only an edited one."""
        text, names, cells = "", set(), []
        with suppress(OSError):
            text = inspect.getsource(function.__code__)
        for step in _instructions(function.__code__):
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in function.__globals__:
                names.add(step.argval)
            elif step.opname == "IMPORT_NAME" and step.argval:
                self.imports.add(step.argval.partition(".")[0])
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # it is still empty
                cells.append(cell.cell_contents)
        if not is_installed(Path(function.__code__.co_filename)):
            self.files.add(function.__code__.co_filename)
        used = [(name, function.__globals__[name]) for name in sorted(names)]
        defaults = function.__defaults__, function.__kwdefaults__
        return text, function.__code__, defaults, cells, used, vars(function)


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _instructions(inner)


def _is_library(module: str | None) -> bool:
    """Whether workers have this module too, so that its name is enough."""
    package = (module or "__main__").partition(".")[0]
    if package == "__main__" or package not in sys.modules:
        return False
    if package == "asn_sim" or package in sys.stdlib_module_names:
        return True
    file = getattr(sys.modules.get(str(module)), "__file__", None)
    return not file or not file.endswith(".py") or is_installed(Path(file))


def _found(module: str, name: str) -> Any:
    found: Any = sys.modules.get(module)
    for part in name.split("."):
        found = getattr(found, part, None)
    return found
