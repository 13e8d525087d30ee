"""Where a strategy's code is, in a form that any worker can load."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module

from asn_sim.plugins.interface import Strategy
from asn_sim.plugins.source import Source


@dataclass(frozen=True)
class Code:
    module: str
    attribute: str
    place: str  # its file and line
    digest: str  # of its source and its helpers'
    files: tuple[str, ...]  # where its faults are looked for
    source: Source  # empty where the module is installed

    @contextmanager
    def loaded(self) -> Iterator[Strategy]:
        with self.source.importable():
            yield getattr(import_module(self.module), self.attribute)


def describe_fault(error: BaseException, files: tuple[str, ...], cause: str | None = None) -> str:
    """The error, after the last line of these files that led to it."""
    if isinstance(error, SyntaxError) and error.filename:
        return f"{error.filename}:{error.lineno}: SyntaxError: {error.msg}"
    cause = cause or f"{type(error).__name__}: {error}".removesuffix(": ")
    frames = [each for each in traceback.extract_tb(error.__traceback__) if each.filename in files]
    return f"{frames[-1].filename}:{frames[-1].lineno}: {cause}" if frames else cause
