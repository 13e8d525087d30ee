"""What a worker does with one scene: render it, run its trials in the network, and score them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby

from threadpoolctl import threadpool_limits

from asn_sim.acoustics.scene import render
from asn_sim.acoustics.setting import Emission, SceneSettings
from asn_sim.backends.interface import Connect
from asn_sim.study.events import Ready, Rendered
from asn_sim.trial.deployment import deploy
from asn_sim.trial.planned import PlannedTrial
from asn_sim.trial.rows import Finished, failed, with_scene_keys
from asn_sim.trial.scoring import Scorer
from asn_sim.trial.steps import run_trial


@dataclass(frozen=True)
class SceneWork:
    settings: SceneSettings
    emissions: list[Emission]
    trials: list[PlannedTrial]
    metrics: tuple[str, ...]
    scored: tuple[str, ...]
    keeps_audio: bool

    def __call__(self, connect: Connect) -> Iterator[Rendered | Ready | Finished]:
        """The trials finish in their order. What goes wrong fails trials, and never the study."""
        done = 0
        try:
            # BLAS gives other last bits with other numbers of threads.
            with threadpool_limits(1):
                for event in self._events(connect):
                    done += isinstance(event, Finished)
                    yield event
        except Exception as error:
            cause = f"the scene failed: {type(error).__name__}: {error}"
            for trial in self.trials[done:]:
                yield with_scene_keys(failed(trial, cause), self.settings, None)

    def _events(self, connect: Connect) -> Iterator[Rendered | Ready | Finished]:
        scene = render(self.settings, self.emissions)
        scorer = Scorer(scene, self.metrics, self.scored)
        first = scene.first_sounding
        audio = (scene.clean(first), scene.recordings[first]) if self.keeps_audio else None
        yield Rendered(scene.responses.t60, audio)
        for processing, trials in groupby(self.trials, lambda trial: trial.processing):
            lead = connect(deploy(scene, processing), scene.recordings)
            yield Ready()
            for trial in trials:
                finished = run_trial(trial, lead, scorer)
                yield (
                    finished
                    if self.keeps_audio and trial.is_heard
                    else replace(finished, audio=None)
                )
