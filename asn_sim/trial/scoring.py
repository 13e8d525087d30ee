"""The last step of a trial, outside the network: its output against the scene's truth."""

import hashlib
from dataclasses import replace

import numpy as np

from asn_sim.acoustics.doubts import doubts
from asn_sim.acoustics.scene import RenderedScene
from asn_sim.dsp.arrays import Real
from asn_sim.errors import Unscorable
from asn_sim.methods.metrics.scores import gain, score
from asn_sim.network.settings import Processing
from asn_sim.plugins.interface import Truth
from asn_sim.trial.rows import Finished, Row, with_scene_keys

Scores = dict[str, float | Unscorable]


class Scorer:
    """Keeps the scene's truth, and scores each distinct output once, however many trials give it.

    `scored` are those of the `metrics` that are installed.
    """

    def __init__(
        self, scene: RenderedScene, metrics: tuple[str, ...], scored: tuple[str, ...]
    ) -> None:
        self._scene, self._metrics, self._scored = scene, metrics, scored
        self._doubts = doubts(scene)
        self._scores: dict[tuple[int, bytes], Scores] = {}

    def truths(self, processing: Processing) -> dict[int, Truth]:
        """What an oracle is told, for each microphone that may become the reference."""
        scene, arrivals = self._scene, self._scene.responses.arrivals
        known = scene.settings.talker.position
        position = None if known is None else np.array(known)
        fragile = any(link.fails_at or link.packet_loss for _, link in processing.links)
        return {
            index: Truth(position, arrivals - arrivals[index], scene.clean(index))
            for index in range(len(arrivals) if fragile else 1)
        }

    def scored(self, finished: Finished) -> Finished:
        """The trial with the keys that the fusion center cannot know."""
        scene, row = self._scene, finished.measured
        if finished.audio is not None:
            reference = scene.settings.names.index(row["selected"][0])
            warnings = list(row["warnings"])
            row = row | self._metric_columns(reference, finished.audio, warnings)
            row["warnings"] = list(dict.fromkeys([*warnings, *self._doubts]))
        return with_scene_keys(replace(finished, measured=row), scene.settings, scene.responses.t60)

    def _metric_columns(self, reference: int, output: Real, warnings: list[str]) -> Row:
        before = self._score(reference, self._scene.recordings[reference])
        after, columns = self._score(reference, output), {}
        for metric in self._metrics:
            if metric not in self._scored:
                warnings.append(f"{metric} is null: it comes with the extra, asn-sim[{metric}]")
            elif isinstance(value := after[metric], Unscorable):
                warnings.append(f"{metric} is null: {value}")
            else:
                columns[metric] = value
                if isinstance(unprocessed := before[metric], Unscorable):
                    warnings.append(f"{metric}_gain is null: before WPE, {unprocessed}")
                else:
                    columns[f"{metric}_gain"] = gain(metric, value, unprocessed)
        return columns

    def _score(self, reference: int, signal: Real) -> Scores:
        key = reference, hashlib.sha256(signal.tobytes()).digest()
        if self._scored and key not in self._scores:
            clean, scores = self._scene.clean(reference), self._scores.setdefault(key, {})
            for metric in self._scored:
                try:
                    scores[metric] = score(metric, clean, signal, self._scene.settings.sample_rate)
                except Unscorable as reason:
                    scores[metric] = reason.with_traceback(None)
        return self._scores.get(key, {})
