"""The last step of a trial, outside the network: its output against the scene's truth."""

import hashlib
import math
from dataclasses import replace
from functools import cached_property

from asn_sim.acoustics.doubts import doubts
from asn_sim.acoustics.scene import RenderedScene
from asn_sim.dsp.arrays import Real
from asn_sim.errors import Unscorable, suggest
from asn_sim.methods.metrics.scores import METRICS, gain, score
from asn_sim.trial.rows import Finished, Row, with_scene_keys

NO_DIRECT_SOUND = 1e-10  # of a response's energy; less is the rounding of the simulation


class Scorer:
    """Keeps the scene's truth, and scores each distinct output once, however many trials give it.

    `scored` are those of the `metrics` that are installed.
    """

    def __init__(
        self, scene: RenderedScene, metrics: tuple[str, ...], scored: tuple[str, ...]
    ) -> None:
        self.scene, self._metrics, self._scored = scene, metrics, scored
        self._doubts = doubts(scene)
        self._scores: dict[tuple[str, int, bytes], float | Unscorable] = {}

    def scored(self, finished: Finished) -> Finished:
        """The trial with the keys that the fusion center cannot know."""
        scene, row = self.scene, finished.measured
        if finished.audio is not None:
            warnings = list(row["warnings"])
            for metric in self._metrics:
                row = row | self._columns(metric, self._reference(row), finished.audio, warnings)
            row = row | {"warnings": list(dict.fromkeys([*warnings, *self._doubts]))}
        return with_scene_keys(replace(finished, measured=row), scene.settings, scene.responses.t60)

    def known(self, metric: str | None) -> str:
        """The metric that an oracle asks for, which is by default the first that is installed."""
        metric = metric or next((each for each in self._metrics if each in self._scored), None)
        if metric is None:
            raise ValueError("the scenario has no metric to score by; name one")
        if metric not in METRICS:
            raise ValueError(f"unknown metric '{metric}'; {suggest(metric, METRICS)}")
        return metric

    def merit(self, finished: Finished, metric: str) -> float:
        """The output's score, such that more is better, or NaN."""
        assert finished.audio is not None
        value = self._score(metric, self._reference(finished.measured), finished.audio)
        return math.nan if isinstance(value, Unscorable) else gain(metric, value, 0)

    def _columns(self, metric: str, reference: int, output: Real, warnings: list[str]) -> Row:
        if metric not in self._scored:
            warnings.append(f"{metric} is null: it comes with the extra, asn-sim[{metric}]")
            return {}
        after, columns = self._score(metric, reference, output), {}
        before, first = (
            self._score(metric, index, self.scene.recordings[index])
            for index in (reference, self._first)
        )
        if not isinstance(first, Unscorable):
            columns[f"{metric}_unprocessed"] = first
        elif reference != self._first:
            warnings.append(f"{metric}_unprocessed is null: {first}")
        if isinstance(after, Unscorable):
            warnings.append(f"{metric} is null: {after}")
        elif isinstance(before, Unscorable):
            columns[metric] = after
            warnings.append(f"{metric}_gain is null: before WPE, {before}")
        else:
            columns |= {metric: after, f"{metric}_gain": gain(metric, after, before)}
        return columns

    @cached_property
    def _first(self) -> int:
        return self.scene.first_sounding

    def _reference(self, row: Row) -> int:
        return self.scene.settings.names.index(row["selected"][0])

    def _score(self, metric: str, reference: int, signal: Real) -> float | Unscorable:
        key, scene = (metric, reference, hashlib.sha256(signal.tobytes()).digest()), self.scene
        if key not in self._scores:
            try:
                if scene.direct_share(reference) < NO_DIRECT_SOUND:
                    raise Unscorable("a pattern's null leaves no direct sound at the reference")
                rate = scene.settings.sample_rate
                self._scores[key] = score(metric, scene.clean(reference), signal, rate)
            except Unscorable as reason:
                self._scores[key] = reason.with_traceback(None)
        return self._scores[key]
