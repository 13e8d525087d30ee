"""Dereverberate recordings from files into a file, however long they are."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO

import numpy as np
import soundfile

from asn_sim.acoustics.audio import open_audio, read_samples
from asn_sim.errors import InputError, RunError
from asn_sim.files import replacing
from asn_sim.recordings.blocks import dereverberate_blocks
from asn_sim.recordings.preparation import prepare
from asn_sim.recordings.track import Recording

_SUBTYPES = {".wav": "FLOAT", ".flac": "PCM_24"}
_HIGHEST_PEAK = 0.99
_LONGEST_WAV = 10**9  # samples; beyond 4 GB a WAV file needs the RF64 header
_PREPARATION_SHARE = 0.05


@dataclass(frozen=True)
class Written:
    """What `dereverberate_files` did. Offsets and drifts are those of the selected microphones."""

    out: Path
    sample_rate: int
    seconds: float
    microphones: list[str]  # all: a file's name, with the channel from 1 where it has several
    selected: list[str]  # the reference first
    offsets: list[float]  # seconds by which each started before the reference
    drifts_ppm: list[float]
    gain: float  # below 1 where the output would have clipped
    warnings: list[str]


def dereverberate_files(
    paths: Sequence[Path | str],
    k: int | None,
    out: Path | str,
    progress: Callable[[float], None] | None = None,
) -> Written:
    """Select `k` microphones (by default at most 4) and write the first one's dereverberated audio.

    Each file is one device. `progress` is told the share that is done, from 0 to 1.
    """
    inputs, out = [Path(path) for path in paths], Path(out)
    report = progress or (lambda share: None)
    with ExitStack() as stack:
        recordings = _open_all(inputs, out, stack)
        draft = stack.enter_context(_draft_of(out))
        report(0.0)
        microphones, warnings = prepare(recordings, k)
        report(_PREPARATION_SHARE)
        reference = microphones[0].recording
        # The gain is known only at the end, so the samples wait in a file of their own.
        unscaled = stack.enter_context(TemporaryFile(dir=draft.parent))
        peak, done = 0.0, 0
        for piece, found in dereverberate_blocks(microphones):
            unscaled.write(piece.astype(np.float32).tobytes())
            peak, done = max(peak, float(np.abs(piece).max())), done + len(piece)
            warnings += found
            report(1 - (1 - _PREPARATION_SHARE) * (1 - done / reference.samples))
        gain = _HIGHEST_PEAK / max(peak, _HIGHEST_PEAK)
        _write(unscaled, gain, draft, out.suffix.lower(), reference)
    if gain < 1:
        warnings.append(
            f"the output was lowered by {-20 * np.log10(gain):.2g} dB, so as not to clip"
        )
    return Written(
        out=out,
        sample_rate=reference.sample_rate,
        seconds=microphones[0].seconds,
        microphones=[name for recording in recordings for name in recording.names],
        selected=[microphone.name for microphone in microphones],
        offsets=[microphone.lead for microphone in microphones],
        drifts_ppm=[microphone.clock.drift_ppm for microphone in microphones],
        gain=gain,
        warnings=list(dict.fromkeys(warnings)),
    )


def _open_all(paths: list[Path], out: Path, stack: ExitStack) -> list[Recording]:
    """Open the inputs, or raise with every problem of theirs and of the output's name."""
    recordings, problems = [], [] if paths else ["there is no audio; name at least one file"]
    if out.suffix.lower() not in _SUBTYPES:
        problems.append(f"{out}: the output's name must end in {' or '.join(_SUBTYPES)}")
    elif out.exists() and not out.is_file():
        problems.append(f"{out} is there already and is no file; give the output another name")
    names_differ = len({path.name for path in paths}) == len(paths)
    for path in paths:
        try:
            file = stack.enter_context(open_audio(path))
        except InputError as error:
            problems += error.problems
            continue
        if out.exists() and out.samefile(path):
            problems.append(f"{out} would overwrite the input {path}; give the output another name")
        name = path.name if names_differ else str(path)
        names = [f"{name}:{number + 1}" for number in range(file.channels)]
        read = partial(read_samples, file)
        recordings.append(
            Recording(names if file.channels > 1 else [name], file.samplerate, file.frames, read)
        )
    if problems:
        raise InputError(*problems)
    return recordings


@contextmanager
def _draft_of(out: Path) -> Iterator[Path]:
    """A place that cannot be written is bad input, and is found before any work."""
    started = False
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        with replacing(out) as draft:
            draft.touch()
            started = True
            yield draft
    except (OSError, soundfile.LibsndfileError) as error:
        if started:
            raise RunError(f"{out} could not be written ({error}); is the disk full?") from error
        cause = getattr(error, "strerror", error)
        raise InputError(f"{out} cannot be written ({cause}); choose another place") from None


def _write(unscaled: IO[bytes], gain: float, path: Path, ending: str, reference: Recording) -> None:
    too_long = ending == ".wav" and reference.samples > _LONGEST_WAV
    container = "RF64" if too_long else ending.removeprefix(".").upper()
    unscaled.seek(0)
    with soundfile.SoundFile(
        path, "w", reference.sample_rate, 1, _SUBTYPES[ending], format=container
    ) as file:
        while chunk := unscaled.read(2**22):
            file.write(np.frombuffer(chunk, np.float32) * gain)
