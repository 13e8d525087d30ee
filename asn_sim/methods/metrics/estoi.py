"""Extended short-time objective intelligibility, from pystoi."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from asn_sim import metric
from asn_sim.methods.metrics._pieces import in_pieces
from asn_sim.methods.metrics._signals import TooLittleSpeech, prepared

PIECE_SECONDS = 120.0  # pystoi holds all of its overlapping segments in memory at once

_GLOBAL_GENERATOR = threading.Lock()


@metric(title="ESTOI")
def estoi(output: np.ndarray, clean: np.ndarray, sample_rate: int) -> float:
    """Extended short-time objective intelligibility."""
    return in_pieces(_estoi, PIECE_SECONDS)(*prepared(clean, output, sample_rate))


def _estoi(clean: np.ndarray, signal: np.ndarray, sample_rate: int) -> float:
    from pystoi import stoi

    with _repeatable(), warnings.catch_warnings():
        # Its warning is the only sign that the 1e-5 which it returns is no score.
        warnings.filterwarnings("error", "Not enough STFT frames", RuntimeWarning)
        try:
            return float(stoi(clean, signal, sample_rate, extended=True))
        except RuntimeWarning:
            raise TooLittleSpeech("ESTOI needs at least 0.4 s of speech") from None


@contextmanager
def _repeatable() -> Iterator[None]:
    """Fix what moves pystoi's last bits: its dither from NumPy's generator, and BLAS's threads."""
    from threadpoolctl import threadpool_limits

    with _GLOBAL_GENERATOR, threadpool_limits(1, "blas"):
        state = np.random.get_state()  # noqa: NPY002
        np.random.seed(0)  # noqa: NPY002
        try:
            yield
        finally:
            np.random.set_state(state)  # noqa: NPY002
