"""Add up a microphone's paths into an impulse response."""

import numpy as np
from pyroomacoustics.libroom import rir_builder
from scipy import fft, signal

from asn_sim.acoustics.rooms.decay import DEPTH
from asn_sim.acoustics.rooms.images import Aim, Paths
from asn_sim.acoustics.rooms.room import SPEED_OF_SOUND
from asn_sim.acoustics.rooms.surfaces import OCTAVES
from asn_sim.dsp.arrays import Real

LEAD = 40
"""The samples by which every path is late: half of pyroomacoustics' fractional delay filter."""

_FILTER_STEPS = 20  # for each sample, in that filter's table
_HIGH_PASS = 40.0  # hertz
_RINGING = 0.1  # seconds left at the end for the filters to die away


def render(paths: Paths, reaches: Real, scale: float, sample_rate: int) -> tuple[Real, Real, float]:
    """The response, its first path alone, and that path's arrival in seconds.

    `reaches` is each band's longest path in metres, and `scale` multiplies all losses.
    """
    plan, vertical, aims = paths
    samples = int((reaches.max() / SPEED_OF_SOUND + _RINGING) * sample_rate) + 2 * LEAD + 2
    full, direct = np.zeros((2, len(reaches), samples), dtype=np.float32)
    first = _first_path(paths)
    first_distance = np.hypot(plan.distances[first], vertical.distances[0])
    for band, reach in enumerate(reaches):
        losses = scale * plan.losses[:, band]
        leans = [Aim(even, lean[first, None]) for even, lean in aims]
        _add(direct[band], first_distance[None], losses[first, None], leans, sample_rate)
        # Least loss first, so that those that are still audible at each height come first.
        by_loss = np.argsort(losses, kind="stable")
        by_loss = by_loss[plan.distances[by_loss] < reach]
        squares, losses = plan.distances[by_loss] ** 2, losses[by_loss]
        limit = losses.min(initial=np.inf) + DEPTH
        for height, loss in zip(vertical.distances, scale * vertical.losses[:, band], strict=True):
            audible = np.flatnonzero(
                squares[: np.searchsorted(losses, limit - loss)] < reach**2 - height**2
            )
            distances = np.sqrt(squares[audible] + height**2)
            leans = [Aim(even, lean[by_loss[audible]]) for even, lean in aims]
            _add(full[band], distances, losses[audible] + loss, leans, sample_rate)
    arrival = float(first_distance / SPEED_OF_SOUND + LEAD / sample_rate)
    return _filter(full, sample_rate), _filter(direct, sample_rate), arrival


def _first_path(paths: Paths) -> int:
    """The shortest audible path. For a point on a wall that is the source, not its image."""
    losses = paths.plan.losses.min(axis=1)
    distances = np.where(losses <= max(DEPTH, losses.min()), paths.plan.distances, np.inf)
    return int(np.argmax(distances < distances.min() + 1e-3))


def _add(response: Real, distances: Real, losses: Real, aims: list[Aim], sample_rate: int) -> None:
    """Add a pulse of exp(-loss / 2) / distance for each path, times the gains of its ends."""
    if len(distances):
        times = (distances / SPEED_OF_SOUND + LEAD / sample_rate).astype(np.float32)
        gains = np.exp(-losses / 2) / distances
        for even, lean in aims:
            gains *= even + lean / distances
        pulses = gains.astype(np.float32)
        rir_builder(response, times, pulses, sample_rate, 2 * LEAD + 1, _FILTER_STEPS, 1)


def _filter(bands: Real, sample_rate: int) -> Real:
    """Blend (band, sample) into one response, and remove the offset that positive pulses build."""
    response = bands[0].astype(np.float64)
    if len(bands) > 1:
        size = fft.next_fast_len(len(response) + int(_RINGING * sample_rate), real=True)
        pitch = np.log(np.maximum(fft.rfftfreq(size, 1 / sample_rate), 1))
        shares = np.array([np.interp(pitch, np.log(OCTAVES), row) for row in np.eye(len(OCTAVES))])
        spectrum = (shares * fft.rfft(bands.astype(np.float64), size)).sum(axis=0)
        response = fft.irfft(spectrum, size)[: len(response)]
    high_pass = signal.butter(2, _HIGH_PASS, "highpass", fs=sample_rate, output="sos")
    return signal.sosfilt(high_pass, response)
