"""Values to bytes and back. Arrays of real or complex numbers travel in single precision."""

from typing import Any

import msgpack
import numpy as np

_ARRAY, _TUPLE = 1, 2
_SINGLE = {"f": np.dtype("<f4"), "c": np.dtype("<c8")}


def encode(value: Any) -> bytes:
    """Encode numbers, text, arrays, and lists, tuples and dicts of them."""
    return msgpack.packb(value, default=_extension, strict_types=True)


def decode(message: bytes) -> Any:
    """Arrays get their former type back, but not their lost digits."""
    return msgpack.unpackb(message, ext_hook=_from_extension, strict_map_key=False)


def _extension(value: Any) -> msgpack.ExtType:
    if isinstance(value, tuple):
        return msgpack.ExtType(_TUPLE, encode(list(value)))
    array = np.asarray(value)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"only numbers and arrays of them can be sent, not {type(value).__name__}")
    sent = array.astype(_SINGLE.get(array.dtype.kind, array.dtype))
    return msgpack.ExtType(_ARRAY, encode([array.dtype.str, list(array.shape), sent.tobytes()]))


def _from_extension(code: int, data: bytes) -> Any:
    if code == _TUPLE:
        return tuple(decode(data))
    name, shape, content = decode(data)
    dtype = np.dtype(name)
    return np.frombuffer(content, _SINGLE.get(dtype.kind, dtype)).astype(dtype).reshape(shape)[()]
