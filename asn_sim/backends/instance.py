"""Starts and stops asn-sim's own Ray, which stays on loopback and leaves no process behind.

By default Ray probes cloud metadata servers, finds its address by a route to a public DNS server,
and listens on every interface without authentication. All that turns this off is in this file.
"""

import logging
import os
import secrets
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from unittest.mock import patch

import psutil

from asn_sim.backends.sweeper import is_dead
from asn_sim.errors import RunError

LONGEST_FOLDER = 43  # bytes; Ray's socket names overflow beyond
OBJECT_STORE_BYTES = 256 << 20  # and more for each core; what does not fit spills to disk
SMALLEST_STORE_BYTES, LARGEST_STORE_BYTES = 80 << 20, 2 << 30  # Ray's limits; the upper on macOS
SHORT_FOLDERS = ("/tmp", "/var/tmp")
VITAL = ("raylet", "gcs_server")

ENVIRONMENT = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # binds to loopback, on Linux too
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    "RAY_AUTH_MODE": "token",
    "RAY_AUTH_TOKEN": secrets.token_hex(32),  # one for the process, since Ray reads it once
    "RAY_IGNORE_UNHANDLED_ERRORS": "1",
    # asn-sim runs its own threads, so no worker needs to start a BLAS thread for every core.
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
}


@contextmanager
def on_loopback(token: str | None = None) -> Iterator[Path]:
    """Ray that starts in this block stays on loopback, unless it is given an address of this host.

    Gives the folder for its files. Afterwards every process that the block started has ended, the
    folder is gone, and the environment is as it was.
    """
    folder = _short_folder()
    try:
        with variables(ENVIRONMENT | ({"RAY_AUTH_TOKEN": token} if token else {})):
            from ray._private import node, ray_constants

            with (
                # The API server's process probes metadata servers, and has no public switch.
                patch.object(node.Node, "start_api_server", lambda *_, **__: None),
                patch.object(node.Node, "start_monitor", lambda _: None),  # the autoscaler
                # In case the user's program imported Ray before the variables were set.
                patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False),
            ):
                yield folder
    finally:
        _end(_ray_processes(folder))
        shutil.rmtree(folder, ignore_errors=True)


def share_of(cores: int, memory_bytes: int) -> dict[str, Any]:
    """What a Ray node may use. Where /dev/shm is too small, Ray keeps the store in its folder."""
    store = min(OBJECT_STORE_BYTES * (1 + cores), memory_bytes // 8, LARGEST_STORE_BYTES)
    return {
        "num_cpus": cores,
        "num_gpus": 0,  # these two zeros stop the probes for accelerators
        "resources": {"TPU": 0},
        "object_store_memory": max(store, SMALLEST_STORE_BYTES),
        "memory": memory_bytes - store,
    }


@contextmanager
def own_instance(cores: int, memory_bytes: int) -> Iterator[None]:
    share = share_of(cores, memory_bytes)
    share["_memory"] = share.pop("memory")
    with on_loopback() as folder, shut_down(folder):
        start(address="local", include_dashboard=False, _temp_dir=str(folder), **share)
        with watched(folder):
            yield


@contextmanager
def shut_down(folder: Path) -> Iterator[None]:
    """At the end, leave Ray and end its processes."""
    import ray

    try:
        yield
    finally:
        # Workers lose their parent in the shutdown, so they are looked up before it.
        started = _ray_processes(folder)
        try:
            ray.shutdown()
        finally:
            _end(started)


def start(**options: Any) -> None:
    """`ray.init`, quietly, and without taking over this program's SIGTERM."""
    import ray

    handler = signal.getsignal(signal.SIGTERM)
    try:
        ray.init(logging_level=logging.ERROR, **options)
    except SystemExit:  # from Ray's own handler
        raise KeyboardInterrupt from None
    finally:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)


@contextmanager
def watched(folder: Path, drives: bool = True) -> Iterator[None]:
    """If this process is killed, its Ray ends too. If a driver's Ray dies, the user is told."""
    processes, program = _ray_processes(folder), Path(__file__).with_name("sweeper.py")
    vital = set()
    for process in processes if drives else ():
        with suppress(psutil.Error):
            vital |= {process} if Path(process.name()).stem in VITAL else set()
    numbers = [",".join(str(each.pid) for each in group) for group in (processes, vital)]
    command = [sys.executable, "-P", str(program), str(folder), *numbers]
    with subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True) as sweeper:
        try:
            yield
        finally:
            sweeper.kill()


def _ray_processes(folder: Path) -> set[psutil.Process]:
    """This process's children that were started with Ray's folder, and all that they started."""
    found = set()
    for child in psutil.Process().children():
        with suppress(psutil.Error):
            if any(str(folder) in argument for argument in child.cmdline()):
                found |= {child, *child.children(recursive=True)}
    return found


def _end(processes: set[psutil.Process]) -> None:
    for process in processes:
        with suppress(psutil.Error):
            process.kill()
    deadline = time.monotonic() + 1
    while not all(map(is_dead, processes)) and time.monotonic() < deadline:
        time.sleep(0.005)
    psutil.wait_procs(list(processes), timeout=0)  # collects those that are this one's children


@contextmanager
def variables(values: dict[str, str]) -> Iterator[None]:
    """Set these within the block. Those that Ray sets by itself are undone too."""
    former = dict(os.environ)
    os.environ.update(values)
    try:
        yield
    finally:
        for name in {
            *values,
            "PYTHONBREAKPOINT",
            *(name for name in os.environ if name.startswith("RAY_")),
        }:
            os.environ.pop(name, None)
            os.environ.update({name: former[name]} if name in former else {})


def _short_folder() -> Path:
    """One that only this user can read. Windows has no sockets that are files, and so no limit."""
    for parent in tempfile.gettempdir(), *SHORT_FOLDERS:
        if sys.platform == "win32" or len(os.fsencode(f"{parent}/asn-12345678")) <= LONGEST_FOLDER:
            with suppress(OSError):
                return Path(tempfile.mkdtemp(prefix="asn-", dir=parent))
    raise RunError(
        f"Ray needs a temporary folder whose path has at most {LONGEST_FOLDER - 13} bytes, unlike "
        f"{tempfile.gettempdir()}; name one by TMPDIR, or use --backend local"
    )
