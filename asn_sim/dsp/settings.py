"""The settings of WPE, and what each kind of numerics means."""

import math
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal

import numpy as np

from asn_sim.dsp.arrays import Complex, Real

ROBUST_LOADING = 1e-6
ROBUST_FLOOR = 1e-3
PAPER_FLOOR = 1e-8


@dataclass(frozen=True)
class WpeSettings:
    """`taps` and `delay` count frames. `floor` and `loading` default to those of `numerics`."""

    taps: int = 20
    delay: int = 2
    p: float = 0.5
    iterations: int = 10
    numerics: Literal["robust", "paper"] = "robust"
    floor: float | None = None
    loading: float | None = None

    def __post_init__(self) -> None:
        for name in ("taps", "delay", "iterations"):
            value = getattr(self, name)
            if not isinstance(value, Integral) or value < 1:
                raise ValueError(f"{name} must be a whole number of at least 1, not {value!r}")
        if not 0 < self.p <= 2:
            raise ValueError(f"p must be above 0 and at most 2, not {self.p}")
        if self.numerics not in ("robust", "paper"):
            raise ValueError(f"numerics must be 'robust' or 'paper', not {self.numerics!r}")
        if self.floor is not None and not 0 < self.floor < math.inf:
            raise ValueError(f"floor must be above 0, not {self.floor}")
        if self.loading is not None and not 0 <= self.loading < math.inf:
            raise ValueError(f"loading must be 0 or more, not {self.loading}")


def floor_of(settings: WpeSettings) -> float:
    """What is added to the power before it becomes a weight."""
    if settings.floor is not None:
        return settings.floor
    return PAPER_FLOOR if settings.numerics == "paper" else ROBUST_FLOOR


def loading_of(settings: WpeSettings) -> float:
    """What is added to the diagonal of the covariance, as a share of its trace."""
    if settings.loading is not None:
        return settings.loading
    return 0.0 if settings.numerics == "paper" else ROBUST_LOADING


def precision_of(settings: WpeSettings) -> np.dtype[Any]:
    """Single precision is enough only where floor and loading bound the condition number."""
    bounded = loading_of(settings) >= ROBUST_LOADING and floor_of(settings) >= PAPER_FLOOR
    # A small p spreads the scaled samples over more orders of magnitude than float32 holds.
    enough = settings.numerics == "robust" and bounded and settings.p >= 0.3
    return np.dtype(np.float32 if enough else np.float64)


def row_gains(spectra: Complex, settings: WpeSettings) -> Real:
    """N^(1/p) / |x|_p (robust) or N / |x|_p (paper) along the last axis, and 0 for silence."""
    p, frames = settings.p, spectra.shape[-1]
    levels = np.mean(np.abs(spectra).astype(np.float64) ** p, axis=-1) ** (1 / p)
    wanted = frames ** (1 - 1 / p) if settings.numerics == "paper" else 1.0
    return np.divide(wanted, levels, out=np.zeros_like(levels), where=levels > 1e-300)


def weights_of(power: Real, settings: WpeSettings) -> Real:
    """(|d|^2 + floor)^(p/2 - 1), the diagonal of W."""
    return (power + floor_of(settings)) ** (settings.p / 2 - 1)


def overfitting(microphones: int, frames: int, settings: WpeSettings) -> list[str]:
    """A warning, if the prediction filter has too few frames to learn from."""
    if frames >= 2 * microphones * settings.taps:
        return []
    return [
        f"{frames} frames are under twice the filter's {microphones * settings.taps} "
        "coefficients, so WPE starts to erase the speech; use more audio or fewer taps"
    ]
