"""The arrays of NumPy files. Nothing is ever unpickled."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO
from zipfile import ZipFile

from numpy.lib import format as npy

from asn_sim.acoustics.measured.stored import Stored
from asn_sim.acoustics.measured.variables import Variables
from asn_sim.dsp.arrays import Real


@contextmanager
def open_npy(path: Path) -> Iterator[Variables]:
    with path.open("rb") as file:
        yield _describe(path.stem, file)


@contextmanager
def open_npz(path: Path) -> Iterator[Variables]:
    with ZipFile(path) as archive:
        variables: Variables = {}
        for name in archive.namelist():
            if name.endswith(".npy"):
                variables |= _describe(name.removesuffix(".npy"), archive.open(name))
        yield variables


def _describe(name: str, file: IO[bytes]) -> Variables:
    """The array under its name, from its header alone; nothing unless it is of real numbers."""
    is_first_version = npy.read_magic(file) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    return {name: Stored(shape, partial(_read, file))} if dtype.kind in "fiu" else {}


def _read(file: IO[bytes]) -> Real:
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)
