"""The arrays of MATLAB files: v7.3, which is HDF5, and the earlier versions."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from asn_sim.acoustics.measured.stored import Stored, check_size
from asn_sim.acoustics.measured.variables import Variables


@contextmanager
def open_matlab(path: Path) -> Iterator[Variables]:
    with path.open("rb") as file:
        start = file.read(516)
    if b"\x89HDF" in (start[:4], start[512:]):
        import h5py

        with h5py.File(path, "r", locking=False) as file:
            yield _hdf5_variables(file)
    else:
        yield _v5_variables(path)


def _hdf5_variables(file: Any) -> Variables:
    variables: Variables = {}

    def visit(name: str, item: Any) -> None:
        is_numbers = hasattr(item, "dtype") and item.dtype.kind in "fiu" and item.shape is not None
        is_text = np.bytes_(item.attrs.get("MATLAB_class", "")) in (b"char", b"logical")
        is_empty = "MATLAB_empty" in item.attrs  # holds its own shape in place of values
        if is_numbers and not (is_text or is_empty or name.startswith("#")):
            variables[name.replace("/", ".")] = Stored(item.shape[::-1], lambda: item[()].T)

    file.visititems(visit)
    return variables


def _v5_variables(path: Path) -> Variables:
    from scipy.io import loadmat, whosmat

    for _, shape, _ in whosmat(str(path), appendmat=False):
        check_size(path, shape)
    return dict(_flatten(loadmat(str(path), appendmat=False, simplify_cells=True)))


def _flatten(struct: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Stored]]:
    for name, value in struct.items():
        if name.startswith("__"):
            continue
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray | int | float):
            array = np.asarray(value)
            if array.dtype.kind in "fiu":
                yield prefix + name, Stored(array.shape, array.view)
