"""Rough needs of a scene in memory and time, known before it is rendered."""

import math
from collections.abc import Sequence

from asn_sim.acoustics.rooms.limits import simulation_bytes, simulation_seconds
from asn_sim.acoustics.setting import SceneSettings
from asn_sim.dsp.settings import precision_of
from asn_sim.trial.planned import Trial

PROCESS_BYTES = 450 << 20  # with the working space of a search over subsets
FLOPS = 30e9  # that the kernels reach on one core in single precision, give or take a factor of two
SCORING_SHARE = 0.1  # of the audio's duration
_TAKE_ALL_AUDIO = ("all", "exhaustive", "greedy", "group_sparsity", "shortlist")


def scene_bytes(scene: SceneSettings, trials: Sequence[Trial]) -> int:
    """What a plugin will ask for is not known, so it counts with its k microphones."""
    count = len(scene.microphones)
    copies = 3 if scene.diffuse_snr_db is not None else 1
    rendered = scene.samples * (4 * count * copies + 120)
    most = max((_trial_bytes(scene, trial) for trial in trials), default=0)
    room = 0 if scene.room is None else simulation_bytes(scene.room, count)
    return PROCESS_BYTES + rendered + max(room, most)


def scene_seconds(scene: SceneSettings, trials: Sequence[Trial]) -> float:
    """On one core. Work that trials share counts once."""
    count, shared = len(scene.microphones), {}
    seconds = 0.0 if scene.room is None else simulation_seconds(scene.room, count)
    for trial in trials:
        name, k, options = _builtin(trial), trial.k or count, trial.selector.options
        seconds += _wpe_seconds(scene, trial, k) + SCORING_SHARE * scene.samples / scene.sample_rate
        share = 1.0 if _takes_all_audio(trial) else 0.03
        runs = {
            "exhaustive": 0.6 * math.comb(count - 1, k - 1),
            "greedy": 0.2 * count * share,
            "shortlist": options.get("size", 0) + 0.1 * min(math.comb(count - 1, k - 1), 200),
        }
        key = id(trial.processing), name, repr(options)
        if name == "group_sparsity":
            shared[*key, 0] = (
                2 * share * _wpe_seconds(scene, trial, min(count, 20)) * max(count / 20, 1)
            )
        else:
            shared[*key, k] = runs.get(name, 0) * _wpe_seconds(scene, trial, k)
    return seconds + sum(shared.values())


def _trial_bytes(scene: SceneSettings, trial: Trial) -> int:
    count, processing = len(scene.microphones), trial.processing
    stft, k = processing.alignment.stft, trial.k or count
    received = count if _takes_all_audio(trial) or trial.selector.per_frequency else k
    row = stft.bins * stft.frame_count(scene.samples) * 2 * precision_of(processing.wpe).itemsize
    matrices = 2 * 128 * (k * processing.wpe.taps) ** 2  # on two threads, with the widest lanes
    return received * 4 * scene.samples + (2 * received + k + 6) * row + matrices


def _wpe_seconds(scene: SceneSettings, trial: Trial, microphones: int) -> float:
    stft, wpe = trial.processing.alignment.stft, trial.processing.wpe
    order, frames = microphones * wpe.taps, stft.frame_count(scene.samples)
    flops = 2 * order**2 * frames + 4 / 3 * order**3 + 40 * order * frames
    return flops * stft.bins * wpe.iterations * precision_of(wpe).itemsize / 4 / FLOPS


def _builtin(trial: Trial) -> str:
    code = trial.selector.code
    return code.attribute if code.module.startswith("asn_sim.") else ""


def _takes_all_audio(trial: Trial) -> bool:
    options = trial.selector.options
    sketching = options.get("bins") is not None or options.get("share") == "statistics"
    return _builtin(trial) in _TAKE_ALL_AUDIO and not sketching
