"""Reads a scene's files."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from asn_sim.acoustics.measured.reading import measured_responses, read_responses
from asn_sim.acoustics.responses import Responses
from asn_sim.acoustics.setting import Emission, InputFile, ResponseChannel, SceneSettings
from asn_sim.acoustics.speech import join_speech
from asn_sim.acoustics.turns import samples_spoken
from asn_sim.dsp.arrays import Real

LONGEST_KEPT = 1_000_000  # samples of audio that is worth keeping for the next scenes


def read_emissions(settings: SceneSettings) -> list[Emission]:
    """Each talker's, as long as it speaks, and then each interferer's."""
    rate, samples = settings.sample_rate, settings.samples
    joined = _joined if samples <= LONGEST_KEPT else _joined.__wrapped__
    spoken = samples_spoken(settings.turns, samples)
    return [
        Emission(
            joined(each.files, spoken.get(index, samples), rate),
            None if each.channels is None else _responses(each.channels, rate),
        )
        for index, each in enumerate((*settings.speaking, *settings.interferers))
    ]


@lru_cache(maxsize=16)
def _joined(files: tuple[InputFile, ...], samples: int, sample_rate: int) -> Real:
    return join_speech([file.unchanged() for file in files], 0, samples, sample_rate).astype(
        np.float32
    )


@lru_cache(maxsize=4)
def _responses(channels: tuple[ResponseChannel, ...], sample_rate: int) -> Responses:
    contents: dict[ResponseChannel, Real] = {}
    pairs = []
    for each in channels:
        if (whole := replace(each, index=0)) not in contents:
            contents[whole] = read_responses(
                each.file.unchanged(),
                sample_rate=each.sample_rate,
                variable=each.variable,
                measurement=each.measurement,
                emitter=each.emitter,
            ).channels
        pairs.append((contents[whole][each.index], each.sample_rate))
    return measured_responses(pairs, sample_rate)
