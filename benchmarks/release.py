"""This code beside release 0.1, which is taken from the checkout's history. Both get one input."""

import io
import json
import os
import subprocess
import sys
import tarfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.kernels import spectra

ROOT, RELEASE = Path(__file__).resolve().parents[1], "dac7006"
STUDY = {
    "room": {"size": [7, 5, 3], "t60": 0.6},
    "nodes": {"random": {"count": 9}},
    "sources": {"random": {"count": 1, "height": 1.6}},
    "repeats": 6,
    "k": 3,
    "strategies": [
        *("random", "loudest", "earliest", "envelope_variance"),
        {"use": "group_sparsity", "bins": 16, "seconds": 4},
    ],
}
SWEEP = STUDY | {
    "repeats": 1,
    "sweep": {
        "room.t60": {"start": 0.3, "stop": 1.2, "count": 10},
        "noise.sensor_snr_db": {"start": 0, "stop": 45, "count": 10},
        "wpe.taps": {"start": 6, "stop": 24, "count": 10},
        "network.packet_loss": {"start": 0, "stop": 0.09, "count": 10},
    },
}
SCENES = SWEEP | {  # in which every combination is a scene of its own
    "sweep": {
        "room.t60": {"start": 0.3, "stop": 1.2, "count": 100},
        "noise.sensor_snr_db": {"start": 0, "stop": 45, "count": 100},
    }
}
# The best of three calls, after one that compiles.
KERNEL = """
import sys, timeit, numpy, asn_sim.dsp
function, spectra = getattr(asn_sim.dsp, sys.argv[1]), numpy.load(sys.argv[2])
function(spectra[:1, :2])
print(min(timeit.repeat(lambda: function(spectra), number=1, repeat=3)))
"""

Work = Callable[[Path], float]
"""The seconds that it takes with the asn-sim in this folder."""


def against_release() -> Iterator[str]:
    with TemporaryDirectory() as name:
        folder = Path(name)
        packed = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
            archive.extractall(old := folder / "old", filter="data")
        for code in old, ROOT:
            _python(code, folder, "-m", "compileall", "-q", code / "asn_sim")
        for title, work, rounds in _works(folder):
            times = np.min([[work(code) for code in (old, ROOT)] for _ in range(rounds)], axis=0)
            ratio = f"{times[0] / times[1]:.2f} times as fast"
            yield f"{title}: {times[0]:.1f} s in release 0.1, {times[1]:.1f} s now, {ratio}"


def _works(folder: Path) -> Iterator[tuple[str, Work, int]]:
    numbers = count()

    def kernel(function: str, code: Path) -> float:
        return float(_python(code, folder, "-c", KERNEL, function, "spectra.npy"))

    def command(verb: str, code: Path) -> float:
        own = next(numbers)  # so that rooms are simulated anew
        further = ["--backend", "tasks", "--out", f"out{own}"] if verb == "run" else []
        started = time.perf_counter()
        _python(
            code, folder, "-m", "asn_sim", verb, "s.yaml", *further, ASN_SIM_CACHE=f"{folder}/{own}"
        )
        return time.perf_counter() - started

    np.save(folder / "spectra.npy", spectra(9))
    yield "wpe on nine microphones", partial(kernel, "wpe"), 2
    np.save(folder / "spectra.npy", sketch(1024))
    yield "group sparsity on a sketch of 1,024", partial(kernel, "group_norms"), 1
    (folder / "s.yaml").write_text(json.dumps(STUDY))
    yield "a typical study on tasks", partial(command, "run"), 3
    (folder / "s.yaml").write_text(json.dumps(SWEEP))
    yield "check on 10,000 combinations", partial(command, "check"), 1
    (folder / "s.yaml").write_text(json.dumps(SCENES))
    yield "  that are as many scenes", partial(command, "check"), 1


def sketch(microphones: int) -> np.ndarray:
    """16 bins from 200 Hz to 4 kHz, over 4 s."""
    return spectra(microphones, seconds=4, bins=np.linspace(13, 256, 16).round().astype(int))


def _python(code: Path, folder: Path, *arguments: object, **variables: str) -> str:
    line, variables = [sys.executable, *map(str, arguments)], variables | {"PYTHONPATH": str(code)}
    done = subprocess.run(
        line, cwd=folder, env=os.environ | variables, capture_output=True, text=True
    )
    if done.returncode:
        raise SystemExit(done.stderr)
    return done.stdout
