"""Find the responses and their rate among the named arrays of a MATLAB or NumPy file."""

from math import prod
from pathlib import Path

import numpy as np

from asn_sim.acoustics.measured.stored import Contents, Stored
from asn_sim.errors import InputError, suggest

Variables = dict[str, Stored]
"""By name; a field of a struct is `struct.field`."""

_RATE_NAMES = {"fs", "sr", "rate", "samplerate", "samplingrate", "samplingfrequency"}
_FEWEST_SAMPLES = 16


def find_responses(path: Path, variables: Variables, variable: str | None) -> Contents:
    """Take the named array, or the only one that could be responses. Its longest axis is time."""
    name = _only_candidate(path, variables) if variable is None else variable
    if name not in variables:
        raise InputError(
            f"{path} has no array of real numbers named '{name}' (rirs.variable); "
            f"{suggest(name, variables)}"
        )
    stored = variables[name]
    *channels, samples = sorted(size for size in stored.shape if size != 1) or [1]
    if len(channels) > 1:
        raise InputError(
            f"{path}: '{name}' has the shape {stored.shape}, but responses have only the axes "
            "channel and time; save one file for each source"
        )
    if channels == [samples]:
        raise InputError(f"{path}: '{name}' is square, so either axis could be time; pad it")

    def read() -> np.ndarray:
        array = np.atleast_2d(np.squeeze(stored.read()))
        return array if array.shape[1] == samples else array.T

    return Contents(Stored((prod(channels), samples), read), _rates(variables))


def _only_candidate(path: Path, variables: Variables) -> str:
    long = [
        name
        for name, stored in variables.items()
        if max(stored.shape, default=0) >= _FEWEST_SAMPLES and not _is_rate(name)
    ]
    if not long:
        raise InputError(
            f"{path} holds no array of real numbers with {_FEWEST_SAMPLES} samples or more; save "
            "the responses as a plain array, not as cells, objects or complex numbers"
        )
    if len(long) > 1:
        names = ", ".join(f"'{name}' {variables[name].shape}" for name in long)
        raise InputError(
            f"{path} holds several arrays that could be the responses: {names}; "
            "name one in rirs.variable"
        )
    return long[0]


def _rates(variables: Variables) -> tuple[float, ...]:
    stated = (stored for name, stored in variables.items() if _is_rate(name))
    return tuple(float(np.ravel(stored.read())[0]) for stored in stated if prod(stored.shape) == 1)


def _is_rate(name: str) -> bool:
    return name.rpartition(".")[2].lower().replace("_", "") in _RATE_NAMES
