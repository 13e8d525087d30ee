"""A recording from top to bottom: survey, synchronize, select, enhance in blocks, and score."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from asn_sim.acoustics.clocks import Clock
from asn_sim.dsp.arrays import Indices, Real
from asn_sim.errors import InputError
from asn_sim.recordings.blocks import enhance_blocks
from asn_sim.recordings.jumps import jump_warnings
from asn_sim.recordings.request import Request
from asn_sim.recordings.selection import excerpts, select
from asn_sim.recordings.survey import survey
from asn_sim.recordings.synchronization import ANALYSIS_RATE, synchronize
from asn_sim.recordings.track import Recording, Track
from asn_sim.trial.measures import most_used_first
from asn_sim.trial.rows import Choice
from asn_sim.trial.scoring import call_metric, why_null


@dataclass(frozen=True)
class Processed:
    selected: list[Track]  # the reference first
    bytes: int  # that the nodes would have sent
    bytes_all: int
    scores: dict[str, float | None]  # NAME and NAME_unprocessed
    scored_seconds: float
    warnings: list[str]


def process(
    recordings: Sequence[Recording], request: Request, take: Callable[[Real, Recording], None]
) -> Processed:
    """`take` is given the output piece by piece, with the recording whose timing it has."""
    with threadpool_limits(1):  # BLAS gives other last bits with other numbers of threads
        microphones, warnings = _on_one_clock(recordings, request)
        choice = select(microphones, request)
        selected, subset = _chosen(microphones, choice, request)
        reference, own = selected[0], selected[0].recording
        warnings += choice.measured["warnings"]
        for other in selected[1:]:
            if other.recording is not own or other.clock != reference.clock:
                warnings += jump_warnings(reference, other)

        rate, sent = own.sample_rate, _bytes_to_select(choice, own.sample_rate)
        spans = [
            range(int(t * rate), int(t * rate) + int(n * rate)) for t, n in excerpts(reference)
        ]
        scored, done = [], 0
        for block in enhance_blocks(selected, subset, request):
            take(block.audio, own)
            scored += [
                block.audio[max(s.start - done, 0) : max(s.stop - done, 0)].copy() for s in spans
            ]
            aligning = block.align_bytes if done else 0  # the first is billed with the selection
            sent += block.stream_bytes + aligning
            warnings += block.warnings
            done += len(block.audio)
        output = np.concatenate(scored)
        before = np.concatenate([reference.read(s.start / rate, len(s), rate) for s in spans])
        scores = _scores(request, output, before[: len(output)], rate, warnings)
    everything = 2 * own.samples * sum(len(each.names) for each in recordings)
    said = list(dict.fromkeys(warnings))
    return Processed(selected, round(sent), everything, scores, len(output) / rate, said)


def _on_one_clock(
    recordings: Sequence[Recording], request: Request
) -> tuple[list[Track], list[str]]:
    """The microphones that are of use, the reference first, and warnings."""
    microphones, warnings = survey(recordings, request.first)
    reference, k = microphones[0], request.k
    if reference.seconds < (needed := request.shortest_seconds(min(k, len(microphones)))):
        raise InputError(
            f"{reference.name} lasts {reference.seconds:.3g} s, and k = {k} needs {needed:.3g} s "
            "or WPE erases the speech; use a longer recording or a smaller k"
        )
    microphones, unmatched = synchronize(microphones)
    if len(microphones) < k:
        unmatched.append(f"k is {k}, but only {len(microphones)} of the microphones can be used")
    return microphones, warnings + unmatched


def _chosen(
    microphones: list[Track], choice: Choice, request: Request
) -> tuple[list[Track], Indices]:
    """The selected microphones on their reference's clock, and the subset of each bin in those."""
    subset = np.array(choice.picks[0].subset)
    if subset.shape[1] == len(microphones):  # nothing was left out, so they keep their order
        subset = np.array([[subset[0, 0], *np.sort(subset[0, 1:])]])
    used = most_used_first(subset)
    reference = microphones[used[0]]
    subset = np.vectorize(used.index)(subset)
    if len(subset) > 1:  # above the band that the strategy saw, the most used serve
        rate = reference.recording.sample_rate
        hertz = request.processing_for([], rate).alignment.stft.frequencies(rate)
        bins = np.rint(hertz / (ANALYSIS_RATE / 2) * (len(subset) - 1)).astype(int)
        subset = np.vstack([subset, np.arange(subset.shape[1])])[np.minimum(bins, len(subset))]
    return [_against(microphones[index], reference) for index in used], subset


def _against(microphone: Track, reference: Track) -> Track:
    """With its clock against another reference's."""
    speed = microphone.clock.speed / reference.clock.speed
    lead = microphone.lead - reference.lead * speed
    return replace(microphone, clock=Clock(1e6 * (speed - 1), start_offset=-lead / speed))


def _bytes_to_select(choice: Choice, sample_rate: int) -> float:
    """All but the selected microphones' audio, which the blocks count in full."""
    audio = sum(each.bytes for each in choice.traffic if each.content == "audio")
    return choice.measured["bytes"] - audio + choice.spare_bytes * sample_rate / ANALYSIS_RATE


def _scores(
    request: Request, output: Real, before: Real, sample_rate: int, warnings: list[str]
) -> dict[str, float | None]:
    scores: dict[str, float | None] = {}
    for metric in request.metrics:
        name, _, unprocessed = metric.score.columns
        for column, signal in (unprocessed, before), (name, output):
            offered = {"output": signal.copy(), "sample_rate": sample_rate, "transcript": None}
            found = call_metric(metric, offered, expendable=False)
            scores[column] = found[0] if isinstance(found, tuple) else None
            warnings += found[2] if isinstance(found, tuple) else [why_null(column, found)]
    return scores
