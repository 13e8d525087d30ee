"""WPE by iteratively reweighted least squares, and the cost that it reaches on subsets."""

import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from asn_sim.dsp import lanes
from asn_sim.dsp.arrays import Complex, Indices, Mask, Real
from asn_sim.dsp.prediction import Prediction, bin_groups, checked_spectra
from asn_sim.dsp.settings import WpeSettings, loading_of
from asn_sim.dsp.threads import for_each

DEFAULTS = WpeSettings()
BATCH_BYTES = 32 << 20  # on each thread, for subsets that share their products of samples
LARGEST_BATCH = 64


@dataclass(frozen=True)
class Dereverberated:
    output: Complex  # (frequency, frame), at the input's level
    costs: Real  # (frequency,): |d|_p / |x[0]|_p
    raised: Mask  # (frequency,): the loading had to be raised


def wpe(spectra: ArrayLike, settings: WpeSettings = DEFAULTS) -> Complex:
    """Remove the late reverberation from the reference microphone.

    `spectra` is (frequency, microphone, frame), aligned, with the reference first.
    Returns (frequency, frame), at the input's level.
    """
    spectra = checked_spectra(spectra)
    result = run_wpe(spectra, settings)
    _warn(cautions(spectra.shape[1], spectra.shape[2], settings, result.raised))
    return result.output


def subset_costs(
    spectra: ArrayLike, subsets: Iterable[ArrayLike], settings: WpeSettings = DEFAULTS
) -> Real:
    """The cost |d|_p / |x[0]|_p that WPE reaches with each subset, as (subset, frequency).

    A subset lists microphone indices and starts with 0, the reference. It may also be
    (frequency, k), with other microphones for each bin.
    """
    spectra = checked_spectra(spectra)
    checked = [checked_subset(subset, *spectra.shape[:2]) for subset in subsets]
    costs, raised = run_subsets(spectra, checked, settings)
    largest = max((subset.shape[1] for subset in checked), default=0)
    _warn(cautions(largest, spectra.shape[2], settings, raised))
    return costs


def run_wpe(spectra: Complex, settings: WpeSettings, usable: Mask | None = None) -> Dereverberated:
    """`wpe` with all that it finds. Frames that are not `usable` get no weight."""
    bins, microphones, frames = spectra.shape
    output = np.empty((bins, frames), np.result_type(spectra, np.complex64))
    result = Dereverberated(output, np.empty(bins), np.empty(bins, bool))

    def work(group: slice) -> None:
        [part] = _iterate(spectra[group], np.arange(microphones)[None], settings, usable)
        output[group], result.costs[group], result.raised[group] = part

    for_each(work, bin_groups(bins, settings))
    return result


def run_subsets(
    spectra: Complex, subsets: Sequence[Indices], settings: WpeSettings, usable: Mask | None = None
) -> tuple[Real, Mask]:
    """The costs of checked subsets with one reference, and the bins whose loading was raised."""
    bins = len(spectra)
    costs, raised = np.empty((len(subsets), bins)), np.zeros((len(subsets), bins), bool)

    def work(job: tuple[list[int], slice]) -> None:
        batch, group = job
        columns = np.concatenate([subsets[index][group] for index in batch], axis=1)
        used, rows = np.unique(columns, axis=1, return_inverse=True)
        shared = take_subset(spectra[group], used)
        parts = _iterate(shared, rows.reshape(len(batch), -1), settings, usable)
        for index, part in zip(batch, parts, strict=True):
            _, costs[index, group], raised[index, group] = part

    batches = _batches(subsets, spectra.shape[2], settings.taps)
    for_each(work, ((batch, group) for batch in batches for group in bin_groups(bins, settings)))
    return costs, np.asarray(raised.any(axis=0))


def checked_subset(subset: ArrayLike, bins: int, microphones: int) -> Indices:
    """A subset as (frequency, k) in rising order, so that its cost is the same to the bit."""
    indices = np.asarray(subset)
    fits = indices.ndim == 1 or (indices.ndim == 2 and len(indices) == bins)
    if not fits or indices.size == 0 or indices.dtype.kind not in "iu":
        raise ValueError(f"a subset is a list of microphone indices, not {subset!r}")
    if np.any(indices[..., 0] != 0):
        raise ValueError(f"a subset starts with 0, the reference, unlike {subset!r}")
    indices = np.sort(indices, axis=-1)
    if indices.min() < 0 or indices.max() >= microphones or np.any(np.diff(indices) == 0):
        raise ValueError(f"a subset has distinct indices below {microphones}, unlike {subset!r}")
    return np.broadcast_to(indices, (bins, indices.shape[-1]))


def take_subset(spectra: Complex, subset: Indices) -> Complex:
    """Each bin's own microphones: (frequency, microphone, frame) at (frequency, k)."""
    return spectra[np.arange(len(spectra))[:, None], subset]


def cautions(microphones: int, frames: int, settings: WpeSettings, raised: Mask) -> list[str]:
    """What a user must know before trusting a WPE run."""
    found = []
    if frames < 2 * microphones * settings.taps:
        found.append(
            f"{frames} frames are under twice the filter's {microphones * settings.taps} "
            "coefficients, so WPE starts to erase the speech; use more audio or fewer taps"
        )
    if raised.any():
        found.append(f"WPE had to raise its loading in {raised.sum()} of {len(raised)} bins")
    return found


def _batches(subsets: Sequence[Indices], frames: int, taps: int) -> Iterator[list[int]]:
    """The indices of subsets of one size, as many at a time as fit in memory."""
    for k in {subset.shape[1] for subset in subsets}:
        indices = [index for index, subset in enumerate(subsets) if subset.shape[1] == k]
        each = 2 * lanes.REGISTER_BYTES * ((k * taps) ** 2 + (k + 4) * frames)
        count = math.ceil(len(indices) / np.clip(BATCH_BYTES // each, 1, LARGEST_BATCH))
        yield from (batch.tolist() for batch in np.array_split(indices, count))


def _iterate(
    spectra: Complex, subsets: Indices, settings: WpeSettings, usable: Mask | None
) -> Iterator[tuple[Complex, Real, Mask]]:
    """WPE on one group of bins, for (subset, k) rows of it side by side.

    Gives each subset's output, its costs, and where its loading was raised.
    """
    whole = Prediction(spectra, settings, usable)
    everything = list(range(spectra.shape[1]))
    problems = [
        whole if subset == everything else Prediction(spectra[:, subset], settings, usable)
        for subset in subsets.tolist()
    ]
    correlate, matrices = whole.correlator(subsets), problems[0].new_matrix(len(subsets))
    outputs = [problem.target for problem in problems]
    first_loading = whole.zeros() + loading_of(settings)
    loadings = np.tile(first_loading, (len(subsets), 1))
    for iteration in range(settings.iterations):
        for problem, output in zip(problems, outputs, strict=True):
            problem.reweight(output)
        # At first all have the same weights, since they have the same reference.
        correlate([problem.weights for problem in problems[: None if iteration else 1]], matrices)
        outputs = [
            problem.output(problem.solve(matrix, loading))
            for problem, matrix, loading in zip(problems, matrices, loadings, strict=True)
        ]
    for problem, output, loading, subset in zip(problems, outputs, loadings, subsets, strict=True):
        raised = (loading > first_loading)[: len(spectra)]
        yield *_unscaled(problem, output, spectra[:, subset[0]]), raised


def _unscaled(problem: Prediction, output: Real, reference: Complex) -> tuple[Complex, Real]:
    """The output at the level of the reference, and the costs."""
    settings = problem.settings

    def norm(signal: Real) -> Real:
        terms = problem.power(signal).astype(np.float64) ** (settings.p / 2)
        return terms.sum(axis=0)[: problem.bins]

    gain = problem.gains[:, 0]
    heard = gain > 0  # where the reference is silent, the bin passes through at cost 1
    costs = np.divide(norm(output), norm(problem.target), out=np.ones(len(gain)), where=heard)
    scaled = lanes.unpack(output)[: len(gain), : problem.frames]
    unscaled = np.where(heard[:, None], scaled / np.where(heard, gain, 1)[:, None], reference)
    return unscaled, costs ** (1 / settings.p)


def _warn(messages: list[str]) -> None:
    for message in messages:
        warnings.warn(message, RuntimeWarning, stacklevel=3)
