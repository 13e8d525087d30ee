"""A plugin that is handed over as a function, as from a notebook: hashed and shipped as it is.

A plugin file is hashed by its text. A function has no such boundary, so its hash follows all that
it reaches: its source, its defaults, and the user's functions, classes and values that it names.
"""

import dis
import hashlib
import inspect
import io
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

from asn_sim.errors import InputError
from asn_sim.plugins.code import Code, CodePickler
from asn_sim.plugins.kinds import Plugin
from asn_sim.plugins.loading import may_load_more
from asn_sim.plugins.source import (
    foreign_imports,
    is_installed,
    is_library,
    read_imports,
    source_digest,
    users_modules_by_value,
)
from asn_sim.seeds import digest

# What Python keeps in a module or a class for itself. It differs between two equal definitions.
_BOOKKEEPING = {
    *("__builtins__", "__cached__", "__file__", "__loader__", "__path__", "__spec__"),
    *("__dict__", "__firstlineno__", "__module__", "__slotnames__", "__weakref__", "_abc_impl"),
    "__warningregistry__",
}


def inline_code(plugin: Plugin) -> Code:
    """Raises InputError if it cannot travel to a worker."""
    try:
        # Annotations that are text can be resolved only here. The result travels with it.
        _ = plugin.options
        reached = _Fingerprinter(described := io.BytesIO())
        reached.dump(plugin)
        with users_modules_by_value():
            _Shipper(pickled := io.BytesIO()).dump(plugin)
        imported, held = read_imports(sorted(reached.imports)), read_imports(sorted(reached.held))
    except InputError as error:
        raise InputError(f"{plugin.name} ({plugin.place}) {error}") from None
    except Exception as error:
        raise InputError(
            f"{plugin.name} ({plugin.place}) cannot be sent to a worker: "
            f"{type(error).__name__}: {error}; create what it uses inside the function"
        ) from error
    source = tuple(dict.fromkeys([*imported, *held]))
    libraries = foreign_imports(source, reached.imports | reached.libraries)
    return Code(
        place=plugin.place,
        digest=digest(hashlib.sha256(described.getbuffer()).hexdigest(), source_digest(imported)),
        files=(*sorted(reached.files), *(module.file for module in source)),
        source=source,
        attribute=plugin.name,
        pickled=pickled.getvalue(),
        libraries=libraries,
        watched=may_load_more([*reached.names, *(each.text for each in source)], libraries),
    )


class _Shipper(CodePickler):
    def reducer_override(self, value: Any) -> Any:
        if getattr(type(value), "_holds_truth", False):
            raise InputError(
                "uses a scene, so it would see audio that no node sent, and the same in every "
                "trial; ask `network`, or name `truth` among its parameters"
            )
        jitted = type(value).__name__ == "CPUDispatcher" and not is_library(value.__module__)
        if jitted:  # numba would hand back what it compiled before, with the globals of that time
            return type(value), (value.py_func, value.locals, value.targetoptions)
        return super().reducer_override(value)


class _Fingerprinter(_Shipper):
    """Writes bytes that are equal for equal definitions, in any cell, session and process."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.files: set[str] = set()  # of the user's functions
        self.held: set[str] = set()  # the user's modules that are named as a whole
        self.imports: set[str] = set()  # what the functions import when they run
        self.libraries: set[str] = set()
        self.names: set[str] = set()  # all that the functions mention
        self._seen: dict[int, tuple[int, Any]] = {}

    def persistent_id(self, value: Any) -> Any:
        """What stands for a value, or None where pickle's own form will do."""
        if type(value) is str:  # pickle tells equal texts apart by their identity
            return value.encode(errors="surrogatepass")
        if type(value) in (set, frozenset):
            return [sorted(value, key=repr)]
        if isinstance(value, CodeType):
            return value.co_code, value.co_consts, value.co_names, value.co_varnames
        if not isinstance(value, FunctionType | ModuleType | type):
            return None
        if id(value) in self._seen:
            return self._seen[id(value)][0]
        self._seen[id(value)] = len(self._seen), value
        return self._definition(value)

    def _definition(self, value: Any) -> Any:
        home = value.__name__ if isinstance(value, ModuleType) else value.__module__
        name = getattr(value, "__qualname__", "")
        if is_library(home) and (
            not isinstance(value, FunctionType) or _found(home, name) is value
        ):
            self.libraries.add(home.partition(".")[0])
            return home, name
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, ModuleType):
            self.held.add(home.partition(".")[0])
        members = {key: each for key, each in vars(value).items() if key not in _BOOKKEEPING}
        return name, getattr(value, "__bases__", ()), sorted(members.items())

    def _function(self, function: FunctionType) -> Any:
        """Its bytecode counts too: Python may not have the source, or only an edited one."""
        text, names, cells = "", set(), []
        with suppress(OSError, TypeError):
            text = inspect.getsource(function.__code__)
        for code in _with_inner(function.__code__):
            steps = [each for each in dis.get_instructions(code) if each.opname != "EXTENDED_ARG"]
            names |= {each.argval for each in steps if each.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
            self.names.update(code.co_names)
            self.imports |= set(_imported(code, steps, function.__globals__.get("__package__")))
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # it is still empty
                cells.append(cell.cell_contents)
        if not is_installed(Path(function.__code__.co_filename)):
            self.files.add(function.__code__.co_filename)
        used = [
            (name, function.__globals__[name])
            for name in sorted(names)
            if name in function.__globals__
        ]
        defaults = function.__defaults__, function.__kwdefaults__
        return text, function.__code__, defaults, cells, used, vars(function)


def _with_inner(code: CodeType) -> Iterator[CodeType]:
    yield code
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _with_inner(inner)


def _imported(code: CodeType, steps: list[dis.Instruction], package: str | None) -> Iterator[str]:
    """The packages that this code may import. An import's level is two steps ahead of it."""
    names = [
        package or "" if level.argval else step.argval
        for level, step in zip(steps, steps[2:], strict=False)
        if step.opname == "IMPORT_NAME"
    ]
    if {"import_module", "__import__"} & set(code.co_names):
        names += [each for each in code.co_consts if isinstance(each, str)]
    return filter(str.isidentifier, (name.partition(".")[0] for name in names))


def _found(module: str, name: str) -> Any:
    found: Any = sys.modules.get(module)
    for part in name.split("."):
        found = getattr(found, part, None)
    return found
