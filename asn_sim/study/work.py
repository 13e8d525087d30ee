"""What a worker does with one scene: render it, run its trials in the network, and score them."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby

from threadpoolctl import threadpool_limits

from asn_sim.acoustics.scene import Scene, render
from asn_sim.acoustics.setting import Emission, SceneSettings
from asn_sim.backends.interface import Connect
from asn_sim.network.settings import Deployment, Processing
from asn_sim.study.events import Finished, Ready, Rendered, failed
from asn_sim.trial.orders import Failure, Secrets
from asn_sim.trial.planned import Trial
from asn_sim.trial.scoring import Scorer


@dataclass(frozen=True)
class SceneWork:
    settings: SceneSettings
    emissions: list[Emission]
    trials: list[Trial]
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
                yield failed(trial, self.settings, Failure(cause, []), None)

    def _events(self, connect: Connect) -> Iterator[Rendered | Ready | Finished]:
        scene = render(self.settings, self.emissions)
        scorer = Scorer(scene, self.metrics, self.scored, self.keeps_audio)
        audio = (scene.clean(0), scene.recordings[0]) if self.keeps_audio else None
        yield Rendered(scene.responses.t60, audio)
        for processing, trials in groupby(self.trials, lambda trial: trial.processing):
            center = connect(_deployment(scene, processing), scene.recordings)
            yield Ready()
            for trial in trials:
                secrets = _secrets(scene, processing) if trial.oracle else None
                result = center(trial.selector, trial.k, secrets)
                if isinstance(result, Failure):
                    yield failed(trial, self.settings, result, scene.responses.t60)
                else:
                    yield scorer.finished(trial, result)


def _deployment(scene: Scene, processing: Processing) -> Deployment:
    settings = scene.settings
    return Deployment(
        microphones=tuple(each.name for each in settings.microphones),
        nodes=tuple(each.node for each in settings.microphones),
        positions=settings.positions,
        sample_rate=settings.sample_rate,
        samples=settings.samples,
        travel_bound=scene.travel_bound,
        seed=settings.seed,
        repeat=settings.repeat,
        source=settings.talker.name,
        processing=processing,
    )


def _secrets(scene: Scene, processing: Processing) -> Secrets:
    fragile = any(link.fails_at or link.packet_loss for _, link in processing.links)
    references = range(len(scene.recordings) if fragile else 1)
    cleans = {index: scene.clean(index) for index in references}
    return Secrets(scene.settings.talker.position, scene.responses.arrivals, cleans)
