"""One measurement of a SOFA file (AES69), with its delays and positions."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from asn_sim.acoustics.measured.stored import Contents, Stored, check_size
from asn_sim.dsp.arrays import Real
from asn_sim.errors import InputError

_HALF_FILTER = 32  # samples on each side of a fractional delay


@contextmanager
def open_sofa(path: Path, measurement: int | None) -> Iterator[Contents]:
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        if "Data.IR" not in file:
            raise InputError(f"{path} has no Data.IR; use a SOFA file of impulse responses")
        stored = file["Data.IR"]
        if stored.ndim < 3 or np.prod(stored.shape[2:]) != max(stored.shape[2:]):
            raise InputError(
                f"{path}: Data.IR has the shape {stored.shape}, not (measurement, receiver, "
                "sample); save one file for each emitter"
            )
        index = _index(path, measurement, len(stored))
        receivers, samples = stored.shape[1], max(stored.shape[2:])
        check_size(path, (receivers, samples))
        delays = np.zeros(receivers)
        if "Data.Delay" in file:
            delays += np.ravel(_row(file["Data.Delay"], index))
        if not np.all((delays >= 0) & np.isfinite(delays)):
            raise InputError(f"{path}: Data.Delay is negative or not a number; export it again")
        length = samples + int(delays.max()) + (_HALF_FILTER if np.any(delays % 1) else 0)
        rate = file.get("Data.SamplingRate")
        yield Contents(
            Stored((receivers, length), lambda: _delay(stored[index], delays, length)),
            rates=() if rate is None else (float(np.ravel(_row(rate, index))[0]),),
            receivers=_receivers(file, index, receivers),
            source=_point(file, "SourcePosition", index),
        )


def _index(path: Path, measurement: int | None, count: int) -> int:
    if measurement is None and count == 1:
        return 0
    if measurement is None or not 1 <= measurement <= count:
        raise InputError(
            f"{path} holds {count} measurements; give the source a `measurement` from 1 to {count}"
        )
    return measurement - 1


def _row(variable: Any, index: int) -> Real:
    """The measurement's values, where the first axis is either all measurements or one for all."""
    if variable.ndim == 0:
        return variable[()]
    return variable[index if len(variable) > 1 else 0]


def _delay(responses: Real, delays: Real, length: int) -> Real:
    """Put each receiver's delay, in samples, back in front of its response."""
    delayed = np.zeros((len(delays), length))
    for row, response, delay in zip(delayed, responses, delays, strict=True):
        start, values = int(delay), response.ravel()
        if fraction := delay % 1:
            taps = np.arange(-_HALF_FILTER, _HALF_FILTER + 1) - fraction
            window = np.cos(np.pi / 2 * taps / (_HALF_FILTER + 1)) ** 2
            values = np.convolve(values, np.sinc(taps) * window)[max(_HALF_FILTER - start, 0) :]
            start = max(start - _HALF_FILTER, 0)
        row[start : start + len(values)] = values
    return delayed


def _receivers(file: Any, index: int, count: int) -> Real | None:
    """(receiver, 3) in the room. The file gives them as the listener sees them."""
    variable = file.get("ReceiverPosition")
    if variable is None or variable.shape[:2] != (count, 3):
        return None
    local = (
        variable[()] if variable.ndim == 2 else variable[:, :, min(index, variable.shape[2] - 1)]
    )
    view = _point(file, "ListenerView", index)
    ahead = view / np.linalg.norm(view) if view is not None and view.any() else np.eye(3)[0]
    up = _point(file, "ListenerUp", index, kind_of="ListenerView")
    left = np.cross(np.eye(3)[2] if up is None else up, ahead)
    left = left / np.linalg.norm(left) if left.any() else np.eye(3)[1]
    origin = _point(file, "ListenerPosition", index)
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
