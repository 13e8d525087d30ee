"""What can be wrong with one microphone, and what that does to its recording."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from asn_sim.acoustics.noise import snr_gain
from asn_sim.dsp.arrays import Mask, Real

FlawKind = Literal["hiss", "clipping", "muffled", "hum", "dropouts", "dead"]

DEFAULTS: dict[FlawKind, dict[str, float]] = {
    "hiss": {"snr_db": 5},
    "clipping": {"share": 0.5},
    "muffled": {"cutoff": 800},
    "hum": {"snr_db": 0, "frequency": 50},
    "dropouts": {"share": 0.1},
    "dead": {},
}
"""Each kind's settings."""

HARMONICS = 10
DROPOUT_SECONDS = 0.05
MUFFLING_ORDER = 4


@dataclass(frozen=True)
class Flaw:
    """It has those settings that its kind has in `DEFAULTS`."""

    kind: FlawKind
    snr_db: float = 0.0
    share: float = 0.0
    cutoff: float = 0.0
    frequency: float = 0.0

    @property
    def is_random(self) -> bool:
        return self.kind in ("hiss", "hum", "dropouts")


def spoil(
    audio: Real, speech: Real, flaw: Flaw, sample_rate: int, rng: np.random.Generator
) -> Real:
    """A recording with a flaw of the device, which is any but `muffled`.

    `speech` is the part of it that an SNR is held against.
    """
    noise: Real
    match flaw.kind:
        case "hiss":
            noise = rng.standard_normal(len(audio))
        case "hum":
            noise = hum(len(audio), flaw.frequency / sample_rate, rng)
        case "clipping":
            return clipped(audio, flaw.share)
        case "dropouts":
            return audio * ~dropouts(len(audio), flaw.share, DROPOUT_SECONDS * sample_rate, rng)
        case _:
            return np.zeros_like(audio)
    return audio + noise * snr_gain(speech, noise, flaw.snr_db)


def hum(samples: int, cycles: float, rng: np.random.Generator) -> Real:
    """A tone of so many cycles for each sample, with harmonics n at 1 / n of its amplitude."""
    turns, tone = cycles * np.arange(samples), np.zeros(samples)
    for n in (n for n in range(1, HARMONICS + 1) if n * cycles < 0.5):
        tone += np.sin(2 * np.pi * (n * turns + rng.random())) / n
    return tone


def clipped(audio: Real, share: float) -> Real:
    """With the largest `share` of its sounding samples cut off, at its former root mean square."""
    if not audio.any():
        return audio
    ceiling = np.quantile(np.abs(audio[audio != 0]), 1 - share)
    cut = np.clip(audio / ceiling, -1, 1)
    return cut * np.sqrt(np.mean(audio**2) / np.mean(cut**2))


def muffled(audio: Real, cycles: float) -> Real:
    """Through a Butterworth low-pass, which is 3 dB down at so many cycles for each sample."""
    from scipy.signal import butter, sosfilt

    return sosfilt(butter(MUFFLING_ORDER, cycles, fs=1, output="sos"), audio)


def dropouts(samples: int, share: float, length: float, rng: np.random.Generator) -> Mask:
    """Marks just this share of the samples, in stretches of `length` at random places."""
    stretch = (np.arange(samples) / length).astype(int)
    turn = rng.permutation(stretch[-1] + 1)[stretch]
    lost = np.zeros(samples, bool)
    lost[np.argsort(turn, kind="stable")[: round(share * samples)]] = True
    return lost
