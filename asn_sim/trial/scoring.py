"""The last step of a trial, outside the network: its output against the scene's truth."""

import hashlib

import numpy as np

from asn_sim.acoustics.scene import Scene
from asn_sim.dsp.arrays import Indices, Real
from asn_sim.methods.metrics.scores import Unscorable, gain, score
from asn_sim.network.settings import STEPS
from asn_sim.statistics.record import Row, Traffic, TrialDetails
from asn_sim.study.events import Finished, known_beforehand
from asn_sim.trial.orders import Outcome
from asn_sim.trial.planned import Trial

T60_TOLERANCE = 0.05

Scores = dict[str, float | Unscorable]


class Scorer:
    """Scores each distinct output once, however many trials give it."""

    def __init__(
        self, scene: Scene, metrics: tuple[str, ...], scored: tuple[str, ...], keeps_audio: bool
    ) -> None:
        self._scene, self._metrics, self._scored = scene, metrics, scored
        self._keeps_audio = keeps_audio
        self._scores: dict[tuple[int, bytes], Scores] = {}

    def finished(self, trial: Trial, outcome: Outcome) -> Finished:
        scene, subset, warnings = self._scene, outcome.subset, list(outcome.warnings)
        names = [microphone.name for microphone in scene.settings.microphones]
        traffic = [Traffic(*key, size) for key, size in outcome.traffic.items()]
        row = known_beforehand(trial, scene.settings, scene.responses.t60)
        row |= self._metric_columns(int(subset[0, 0]), outcome.audio, warnings)
        warnings += _t60_warnings(scene)
        row |= {
            "k": subset.shape[1],
            "status": "ok",
            "warnings": list(dict.fromkeys(warnings)),
            "selected": [names[index] for index in _most_used_first(subset)],
            "cost": float(outcome.costs.mean()),
            "bytes": sum(each.bytes for each in traffic),
            **{f"bytes_{step}": sum(t.bytes for t in traffic if t.step == step) for step in STEPS},
            "link_seconds_to_selection": outcome.link_seconds_to_selection,
            "link_seconds_to_output": outcome.link_seconds_to_output,
            "select_seconds": outcome.select_seconds,
            "wpe_seconds": outcome.wpe_seconds,
        }
        choices = np.broadcast_to(subset, (len(outcome.costs), subset.shape[1]))
        details = TrialDetails(
            costs=[float(f"{cost:.7g}") for cost in outcome.costs],
            choices=choices.tolist() if trial.selector.per_frequency else None,
            traffic=traffic,
            delays={names[index]: delay for index, delay in outcome.delays.items()},
            drifts_ppm={names[index]: drift for index, drift in outcome.drifts_ppm.items()},
        )
        return Finished(trial.digest, row, details, outcome.audio if self._keeps_audio else None)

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


def _t60_warnings(scene: Scene) -> list[str]:
    room, measured = scene.settings.room, scene.responses.t60
    if measured is None:
        return ["t60_measured is null: the responses do not decay far enough to tell"]
    if room is not None and room.t60 is not None and abs(measured / room.t60 - 1) > T60_TOLERANCE:
        return [f"the room reached a T60 of {measured:.3g} s, not the {room.t60:g} s asked for"]
    return []


def _most_used_first(subset: Indices) -> list[int]:
    """The microphones of (row, k): by the number of rows that use them, and then by rank."""
    ranked = list(dict.fromkeys(subset.T.ravel().tolist()))
    uses = np.bincount(subset.ravel())
    return sorted(ranked, key=lambda index: -uses[index])
