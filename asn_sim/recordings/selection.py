"""Choose microphones by group sparsity, on a sketch of the recording."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from asn_sim import dsp
from asn_sim.dsp.stft import Stft
from asn_sim.recordings.synchronization import ANALYSIS_RATE, read_aligned
from asn_sim.recordings.track import Track

_EXCERPTS = 6
_EXCERPT_SECONDS = 8
_FREQUENCIES = np.linspace(200, 4000, 16)


def select(microphones: Sequence[Track], k: int) -> list[Track]:
    """The reference and the best `k - 1` others, over excerpts from all parts of the recording."""
    reference, *others = microphones
    if k == 1 or k >= len(microphones):
        return list(microphones[:k])
    stft = Stft()
    bins = np.round(_FREQUENCIES * stft.frame / ANALYSIS_RATE).astype(int)
    parts = int(np.clip(reference.seconds // _EXCERPT_SECONDS, 1, _EXCERPTS))
    samples = int(min(reference.seconds, _EXCERPT_SECONDS) * ANALYSIS_RATE)
    scores = np.zeros(len(others))
    for earliest, latest in pairwise(np.linspace(0, reference.seconds, parts + 1)):
        start = reference.liveliest(earliest, latest, _EXCERPT_SECONDS)
        aligned = read_aligned(microphones, start, samples, ANALYSIS_RATE)
        sketch = np.stack([stft.analyse(audio)[bins] for audio in aligned], axis=1)
        scores += dsp.group_norms(sketch, dsp.WpeSettings()).sum(axis=0)[1:]
    return [reference, *(others[index] for index in np.argsort(-scores, kind="stable")[: k - 1])]
