"""The trials that are still to run, in portions for a backend."""

import math
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass
from itertools import groupby

from asn_sim.acoustics.emissions import read_emissions
from asn_sim.backends.interface import Work
from asn_sim.dsp.settings import WpeSettings
from asn_sim.planning.estimates import scene_bytes
from asn_sim.planning.plan import Plan, PlannedScene
from asn_sim.trial.planned import PlannedTrial

MEMORY_STEP = 128 << 20  # Ray schedules fastest when its tasks ask for few different amounts


@dataclass(eq=False)
class SceneJob:
    """`trials` shrinks as they finish, so after a crash the job can be run again as it is."""

    plan: Plan
    scene: PlannedScene
    trials: list[PlannedTrial]
    keeps_audio: bool
    t60: float | None = None  # once it is rendered

    @property
    def memory_bytes(self) -> int:
        return math.ceil(scene_bytes(self.scene.settings, self.trials) / MEMORY_STEP) * MEMORY_STEP

    @property
    def node_count(self) -> int:
        return self.scene.settings.node_count

    @property
    def wpe(self) -> WpeSettings:
        return self.trials[0].processing.wpe

    def load(self) -> Work:
        from asn_sim.study.work import SceneWork

        settings, metrics = self.scene.settings, self.plan.scenario.metrics
        emissions = read_emissions(settings)
        return SceneWork(
            settings, emissions, [*self.trials], metrics, self.plan.scored, self.keeps_audio
        )


def missing_jobs(
    plan: Plan, done: Container[str], with_audio: Callable[[str], Container[str]]
) -> Iterator[SceneJob]:
    """A finished trial runs again if its audio is wanted now. `with_audio` takes a scene's hash."""
    for index, (digest, scene) in enumerate(plan.scenes.items()):
        keeps_audio = index < plan.scenario.report.audio_scenes
        heard = with_audio(digest) if keeps_audio else ()
        trials = [
            trial
            for name, trial in scene.trials.items()
            if name not in done or (keeps_audio and trial.is_heard and name not in heard)
        ]
        if trials:
            yield SceneJob(plan, scene, trials, keeps_audio)


def split_by_network(job: SceneJob) -> Iterator[SceneJob]:
    """Trials with other network or WPE settings share only the rendering, so they can run apart."""
    for _, trials in groupby(job.trials, lambda trial: trial.processing):
        yield SceneJob(job.plan, job.scene, list(trials), job.keeps_audio)
