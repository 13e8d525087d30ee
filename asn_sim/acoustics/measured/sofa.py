"""One measurement and emitter of a SOFA file (AES69), with its delays and positions."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from asn_sim.acoustics.measured.stored import Contents, Stored, check_size
from asn_sim.dsp.arrays import Real
from asn_sim.errors import InputError
from asn_sim.words import counted

_HALF_FILTER = 32  # samples on each side of a fractional delay


@contextmanager
def open_sofa(path: Path, measurement: int | None, emitter: int | None) -> Iterator[Contents]:
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        if "Data.IR" not in file:
            raise InputError(f"{path} has no Data.IR; use a SOFA file of impulse responses")
        stored = file["Data.IR"]
        if stored.ndim not in (3, 4):
            raise InputError(
                f"{path}: Data.IR has the shape {stored.shape}, not (measurement, receiver, "
                "sample) with perhaps an axis of emitters; export it again"
            )
        receivers, samples = stored.shape[1], max(stored.shape[2:])
        emitters = min(stored.shape[2:]) if stored.ndim == 4 else 1
        index = _index(path, "measurement", measurement, len(stored))
        which = _index(path, "emitter", emitter, emitters)
        part: tuple[Any, ...] = (index, ...)
        if stored.ndim == 4:  # emitters come last, or in version 1 of the standard before samples
            part = (
                (index, ..., which) if stored.shape[2] == samples else (index, slice(None), which)
            )
        check_size(path, (receivers, samples))
        delays, moved = _delays(path, file, index, which, receivers)
        rate = file.get("Data.SamplingRate")
        yield Contents(
            Stored((receivers, samples), lambda: stored[part].reshape(receivers, samples)),
            rates=() if rate is None else (float(np.ravel(_row(rate, index))[0]),),
            receivers=_in_the_room(file, "Listener", "ReceiverPosition", index, receivers),
            source=_emitter(file, index, which, emitters),
            delays=delays,
            moved=moved,
        )


def _index(path: Path, key: str, number: int | None, count: int) -> int:
    if number is None and count == 1:
        return 0
    if number is None or not 1 <= number <= count:
        whom = "the source, or each node," if key == "measurement" else "the source"
        raise InputError(
            f"{path} holds {counted(count, key)}; give {whom} its `{key}` from 1 to {count}"
        )
    return number - 1


def _delays(path: Path, file: Any, index: int, emitter: int, receivers: int) -> tuple[Real, int]:
    """In samples. Only their differences matter, so a file with negative ones is moved later."""
    if "Data.Delay" not in file:
        return np.zeros(receivers), 0
    every = np.asarray(file["Data.Delay"][()], float)
    if not np.isfinite(every).all():
        raise InputError(f"{path}: Data.Delay is not a number; export it again")
    own = _row(every, index)
    own = own[:, min(emitter, own.shape[1] - 1)] if own.ndim == 2 else own
    moved = max(-int(np.floor(every.min())), 0)
    return np.zeros(receivers) + own + moved, moved


def _row(variable: Any, index: int) -> Real:
    """The measurement's values, where the first axis is either all measurements or one for all."""
    if variable.ndim == 0:
        return variable[()]
    return variable[index if len(variable) > 1 else 0]


def with_delays(responses: Real, delays: Real) -> Real:
    """Put each receiver's delay, in samples, back in front of its response."""
    length = responses.shape[1] + int(delays.max()) + (_HALF_FILTER if np.any(delays % 1) else 0)
    delayed = np.zeros((len(delays), length))
    for row, values, delay in zip(delayed, responses, delays, strict=True):
        start = int(delay)
        if fraction := delay % 1:
            taps = np.arange(-_HALF_FILTER, _HALF_FILTER + 1) - fraction
            window = np.cos(np.pi / 2 * taps / (_HALF_FILTER + 1)) ** 2
            values = np.convolve(values, np.sinc(taps) * window)[max(_HALF_FILTER - start, 0) :]
            start = max(start - _HALF_FILTER, 0)
        row[start : start + len(values)] = values
    return delayed


def _emitter(file: Any, index: int, emitter: int, count: int) -> Real | None:
    points = _in_the_room(file, "Source", "EmitterPosition", index, count)
    if points is None or "SourcePosition" not in file:
        return _point(file, "SourcePosition", index)
    return points[emitter]


def _in_the_room(file: Any, carrier: str, name: str, index: int, count: int) -> Real | None:
    """(count, 3). The file has receivers as the listener sees them, and emitters as the source."""
    variable = file.get(name)
    if variable is None or variable.shape[:2] != (count, 3):
        return None
    local = (
        variable[()] if variable.ndim == 2 else variable[:, :, min(index, variable.shape[2] - 1)]
    )
    view = _point(file, f"{carrier}View", index)
    ahead = view / np.linalg.norm(view) if view is not None and view.any() else np.eye(3)[0]
    up = _point(file, f"{carrier}Up", index, kind_of=f"{carrier}View")
    left = np.cross(np.eye(3)[2] if up is None else up, ahead)
    left = left / np.linalg.norm(left) if left.any() else np.eye(3)[1]
    origin = _point(file, f"{carrier}Position", index)
    turned = _cartesian(local, variable) @ np.array([ahead, left, np.cross(ahead, left)])
    points = turned if origin is None else turned + origin
    return points if np.isfinite(points).all() else None


def _point(file: Any, name: str, index: int, kind_of: str | None = None) -> Real | None:
    """A position or direction. Without a `Type` of its own it takes that of `kind_of`."""
    if (variable := file.get(name)) is None:
        return None
    typed = variable if "Type" in variable.attrs else file.get(kind_of or name, variable)
    point = _cartesian(variable[()] if variable.ndim == 1 else _row(variable, index), typed)
    return point if np.isfinite(point).all() else None


def _cartesian(points: Real, variable: Any) -> Real:
    """Spherical points are azimuth and elevation in degrees, and a radius."""
    if "spherical" not in str(variable.attrs.get("Type", "")).lower():
        return np.asarray(points, dtype=float)
    azimuth, elevation = np.radians(points[..., 0]), np.radians(points[..., 1])
    level = np.cos(elevation)
    directions = np.stack([level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)], -1)
    return directions * points[..., 2:]
