"""From recordings to the chosen microphones, on one clock."""

from collections.abc import Sequence
from numbers import Integral

from asn_sim.errors import InputError
from asn_sim.recordings.blocks import shortest_seconds
from asn_sim.recordings.jumps import jump_warnings
from asn_sim.recordings.selection import select
from asn_sim.recordings.survey import survey
from asn_sim.recordings.synchronization import synchronize
from asn_sim.recordings.track import Recording, Track

DEFAULT_K = 4
MAX_MICROPHONES = 1024
LOWEST_RATE, HIGHEST_RATE = 8000, 384000


def prepare(recordings: Sequence[Recording], k: int | None) -> tuple[list[Track], list[str]]:
    """Check, synchronize and select. Gives the microphones, the reference first, and warnings."""
    count = sum(len(recording.names) for recording in recordings)
    k = min(DEFAULT_K, count) if k is None else k
    _check(recordings, count, k)
    microphones, warnings = survey(recordings)
    reference, needed = microphones[0], shortest_seconds(min(k, len(microphones)))
    if reference.seconds < needed:
        raise InputError(
            f"{reference.name} lasts {reference.seconds:.3g} s, and k = {k} needs {needed:.3g} s "
            "or WPE erases the speech; use a longer recording or a smaller k"
        )
    microphones, unmatched = synchronize(microphones)
    warnings += unmatched
    if len(microphones) < k:
        warnings.append(f"k is {k}, but only {len(microphones)} of the microphones can be used")
    reference, *others = select(microphones, k)
    for other in others:
        if other.recording is not reference.recording or other.clock != reference.clock:
            warnings += jump_warnings(reference, other)
    return [reference, *others], warnings


def _check(recordings: Sequence[Recording], count: int, k: int) -> None:
    problems = [
        f"{recording.names[0]} has a sample rate of {recording.sample_rate} Hz; "
        f"it must be from {LOWEST_RATE} to {HIGHEST_RATE} Hz"
        for recording in recordings
        if not LOWEST_RATE <= recording.sample_rate <= HIGHEST_RATE
    ]
    if count > MAX_MICROPHONES:
        problems.append(f"there are {count} microphones; give at most {MAX_MICROPHONES}")
    if not isinstance(k, Integral) or not 1 <= k <= count:
        problems.append(
            f"k is {k!r}; give a whole number from 1 to {count}, the microphones' count"
        )
    if problems:
        raise InputError(*problems)
