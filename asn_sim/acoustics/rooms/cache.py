"""A disk cache of arrays, keyed by all that decides them. It saves time and changes no result."""

import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path

import numpy as np

from asn_sim.dsp.arrays import Real
from asn_sim.files import remove_drafts, replacing
from asn_sim.resources import cache_folder
from asn_sim.seeds import digest
from asn_sim.version import REVISION

Entry = dict[str, Real]

MAX_BYTES = 2 * 1024**3
"""Beyond this, the entries that have gone unused for longest are removed."""

_PREFIX = "asn-sim-"  # nothing else in the folder is ever removed


def cached(key: object, compute: Callable[[], Entry]) -> Entry:
    """Load the entry for this key, which `digest` can hash, or compute and store it."""
    try:
        path = cache_folder() / f"{_PREFIX}{digest(key, REVISION, _library_versions())}.npz"
    except RuntimeError:  # the user has no home folder
        return compute()
    if (entry := _load(path)) is None:
        entry = compute()
        with suppress(OSError):
            _store(path, entry)
            _make_room(path.parent)
    return entry


@cache
def _library_versions() -> list[str]:
    return [version(name) for name in ("numpy", "scipy", "pyroomacoustics")]


def _load(path: Path) -> Entry | None:
    try:
        with path.open("rb") as file, np.load(file) as archive:
            # Reading checks each array's checksum, and the list of names guards the directory.
            entry = {str(name): archive[name] for name in archive["names"]}
    except Exception:  # damage shows as any of many errors, and all have the same cure
        return None
    with suppress(OSError):
        os.utime(path)
    return entry


def _store(path: Path, entry: Entry) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as draft, draft.open("wb") as file:
        np.savez(file, names=list(entry), **entry)  # type: ignore[arg-type]


def _make_room(folder: Path) -> None:
    remove_drafts(folder, _PREFIX, older_than=3600)  # a younger one may be a parallel run's
    files = {path: path.stat() for path in folder.glob(f"{_PREFIX}*.npz")}
    kept = 0
    for path in sorted(files, key=lambda path: -files[path].st_mtime_ns):
        kept += files[path].st_size
        if kept > MAX_BYTES:
            path.unlink(missing_ok=True)
