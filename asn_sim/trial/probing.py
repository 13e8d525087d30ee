"""Tests a plugin's strategies on small made-up scenes, before a study depends on them."""

import inspect
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.signal import fftconvolve

from asn_sim.acoustics.speech import bundled_speech, join_speech
from asn_sim.backends.local import connect_here
from asn_sim.dsp.alignment import Alignment
from asn_sim.dsp.arrays import Real
from asn_sim.dsp.settings import WpeSettings
from asn_sim.dsp.stft import Stft
from asn_sim.network.settings import Deployment, Link, Processing
from asn_sim.plugins.catalogue import Listing
from asn_sim.seeds import stream
from asn_sim.trial.orders import Failure, Outcome, Secrets, Selector

NAMES = ("a", "b", "c", "d", "e")
POSITIONS = ((1.0, 1.0, 1.5), (4.0, 1.0, 1.5), (2.5, 2.5, 1.5), (1.0, 4.0, 1.5), (4.5, 4.5, 1.5))
SOURCE = (2.0, 3.0, 1.5)
SAMPLE_RATE, SAMPLES = 16000, 48000
SILENT = 2
MOST_SECONDS = 60.0


@dataclass(frozen=True)
class Verdict:
    test: str
    fault: str | None


def probe(listing: Listing) -> Iterator[Verdict]:
    """Each test's verdict. The strategy runs with its default options."""
    if required := [
        n for n, each in listing.options.items() if each.default is inspect.Parameter.empty
    ]:
        yield Verdict("runs with its defaults", f"give {', '.join(required)} a default to test it")
        return
    recordings, secrets = _scene()
    muted = recordings * (np.arange(len(NAMES)) != SILENT)[:, None]

    def attempt(k: int, per_frequency: bool = False, audio: Real = recordings) -> Outcome | Failure:
        takes_k = "k" in listing.needs
        selector = Selector(listing.code, {}, takes_k, per_frequency, 0, MOST_SECONDS, 20_000)
        center = connect_here(_deployment(), audio, expendable=False)
        return center(selector, None if listing.keeps_all else k, secrets)

    results = [attempt(3), attempt(3, per_frequency=True)]
    # A strategy that always ranks by frequency is only ever run that way.
    by_frequency = (
        "per_frequency" not in listing.needs and _fault(results[0]) and not _fault(results[1])
    )
    mode = bool(by_frequency)
    yield Verdict("a valid ranking", _fault(results[mode]) or _fault(results[1]))
    if _fault(results[mode]):
        return
    again = [results[mode], *(attempt(3, mode) for _ in range(4))]
    subsets = {each.subset.tobytes() if isinstance(each, Outcome) else None for each in again}
    unseeded = "it differs from run to run; take all randomness from `rng`"
    yield Verdict("the same answer for the same seed", unseeded if len(subsets) > 1 else None)
    yield Verdict("a silent microphone", _fault(attempt(3, mode, muted), strict=True))
    yield Verdict("k = 1", _fault(attempt(1, mode)))
    yield Verdict("k = all microphones", _fault(attempt(len(NAMES), mode)))


def _fault(result: Outcome | Failure, strict: bool = False) -> str | None:
    """With `strict`, arithmetic that gives NaN counts too: it would rank at random."""
    if isinstance(result, Failure):
        return result.cause
    return next((each for each in result.warnings if strict and "invalid value" in each), None)


def _scene() -> tuple[Real, Secrets]:
    """Synthetic speech through a direct path and a tail of decaying noise."""
    speech = join_speech(bundled_speech(), 0, SAMPLES, SAMPLE_RATE)
    distances = np.linalg.norm(np.array(POSITIONS) - SOURCE, axis=1)
    tail = 0.04 * 10 ** (-3 * np.arange(6400) / 6400)
    direct = np.zeros((len(NAMES), 6800))
    full = direct.copy()
    for index, distance in enumerate(distances):
        arrival = round(distance / 343 * SAMPLE_RATE)
        direct[index, arrival] = 1 / distance
        noise = stream(0, "probe", index).standard_normal(len(tail))
        full[index, arrival + 40 : arrival + 40 + len(tail)] = tail * noise
    recordings = fftconvolve(speech[None], direct + full, axes=1)[:, :SAMPLES]
    gain = 0.5 / np.abs(recordings).max()
    clean = fftconvolve(speech, direct[0])[:SAMPLES] * gain
    return (recordings * gain).astype(np.float32), Secrets(SOURCE, distances / 343, {0: clean})


def _deployment() -> Deployment:
    links = tuple((name, Link()) for name in NAMES)
    processing = Processing(Alignment(Stft()), WpeSettings(taps=5, iterations=2), links)
    return Deployment(
        NAMES, NAMES, POSITIONS, SAMPLE_RATE, SAMPLES, 0.05, 0, 0, "probe", processing
    )
