"""What a user must know of a rendered scene before trusting its scores."""

from collections.abc import Iterator

import numpy as np

from asn_sim.acoustics.scene import PEAK, RenderedScene
from asn_sim.dsp.arrays import Real

T60_TOLERANCE = 0.05
SEARCHED_SECONDS = 60  # of the speech, for a repetition
SHORTEST_REPEAT_SECONDS = 0.25
SAME_SPEECH = 0.98  # the correlation of a stretch with its repetition


def doubts(scene: RenderedScene) -> list[str]:
    found = [*_of_t60(scene), *_of_gains(scene)]
    if period := repetition(scene.speech, scene.settings.sample_rate):
        found.append(
            f"the speech repeats itself after {period:.3g} s, and WPE may take a repetition for "
            "an echo; give more speech, or lower speech.seconds"
        )
    return found


def repetition(speech: Real, sample_rate: int) -> float | None:
    """The least lag in seconds, from 0.1 on, at which all that follows is the start again."""
    speech = speech[: SEARCHED_SECONDS * sample_rate]
    size = 1 << (2 * len(speech)).bit_length()
    products = np.fft.irfft(np.abs(np.fft.rfft(speech, size)) ** 2, size)[: len(speech)]
    early, late = np.cumsum(speech**2)[::-1], np.cumsum(speech[::-1] ** 2)[::-1]
    lags = np.arange(sample_rate // 10, len(speech) - round(SHORTEST_REPEAT_SECONDS * sample_rate))
    sounding = lags[np.minimum(early[lags], late[lags]) > 1e-3 * early[0]]
    same = sounding[products[sounding] > SAME_SPEECH * np.sqrt(early[sounding] * late[sounding])]
    return float(same[0] / sample_rate) if len(same) else None


def _of_t60(scene: RenderedScene) -> Iterator[str]:
    room, measured = scene.settings.room, scene.responses.t60
    if measured is None:
        yield "t60_measured is null: the responses do not decay far enough to tell"
    elif room is not None and room.t60 is not None and abs(measured / room.t60 - 1) > T60_TOLERANCE:
        yield f"the room reached a T60 of {measured:.3g} s, not the {room.t60:g} s asked for"


def _of_gains(scene: RenderedScene) -> Iterator[str]:
    """The scene's one gain keeps the loudest node from clipping, at the others' expense."""
    microphones = scene.settings.microphones
    peaks = np.array([np.abs(row).max() for row in scene.recordings])
    without_gains = np.max(peaks / [10 ** (each.clock.gain_db / 20) for each in microphones])
    clipping = np.flatnonzero(peaks * PEAK > without_gains)
    if nodes := list(dict.fromkeys(microphones[index].node for index in clipping)):
        names = ", ".join(nodes[:8]) + ", ..." * (len(nodes) > 8)
        yield (
            f"gain_db would make {names} clip on the link, so the whole scene is turned down by "
            f"{20 * np.log10(PEAK / without_gains):.0f} dB, and quieter nodes use fewer of 16 bits"
        )
