"""Follows the jobs on a backend, and runs again what a dead process left undone."""

import time
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import closing
from typing import Any

from asn_sim.backends.interface import Backend, Ended
from asn_sim.plugins.time_limit import GRACE_SECONDS, overrun_cause
from asn_sim.study.events import Ready, Rendered
from asn_sim.study.jobs import SceneJob
from asn_sim.trial.planned import PlannedTrial
from asn_sim.trial.rows import Finished, failed, with_scene_keys

ATTEMPTS = 3


def supervise(
    backend: Backend, jobs: list[SceneJob]
) -> Iterator[tuple[SceneJob, Rendered | Finished]]:
    """Yields one `Finished` for every trial of the jobs, whatever dies on the way."""
    waiting = deque(jobs)
    crashes: Counter[Any] = Counter()
    started: dict[SceneJob, float] = {}  # when its present trial began; absent while it sets up
    events: Any = backend.run(waiting)
    with closing(events):
        for job, event in events:
            if isinstance(event, Ended):
                seconds = time.monotonic() - started.pop(job) if job in started else None
                if job.trials:
                    for each in _after_crash(job, event.crash or "its job ended", seconds, crashes):
                        yield job, each
                if job.trials:
                    waiting.appendleft(job)
                continue
            if isinstance(event, Rendered):
                job.t60 = event.t60
            if isinstance(event, Finished):
                done = job.trials.pop(0)
                assert done.digest == event.trial
                if not job.trials or job.trials[0].processing != done.processing:
                    started.pop(job, None)
            if isinstance(event, Ready) or job in started:
                started[job] = time.monotonic()
            if not isinstance(event, Ready):
                yield job, event


def _after_crash(
    job: SceneJob, crash: str, seconds: float | None, crashes: Counter[Any]
) -> Iterator[Finished]:
    """Give up on what was running, if it overran or has crashed too often."""
    trial, entry = job.trials[0], job.trials[0].entry
    crashes[trial.digest, seconds is None] += 1
    if seconds is not None and seconds >= entry.most_seconds + GRACE_SECONDS - 1:
        cause = f"{entry.code.place}: {overrun_cause(entry.most_seconds)}"
    elif crashes[trial.digest, seconds is None] < ATTEMPTS:
        return
    elif seconds is None:
        cause = f"{crash} while the scene was set up, {ATTEMPTS} times; is there enough memory?"
    else:
        cause = f"{entry.code.place}: {crash} during this trial, {ATTEMPTS} times"
    lost = [each for each in job.trials if seconds is None or _shares_ranking(each, trial)]
    job.trials[:] = [each for each in job.trials if not any(each is other for other in lost)]
    for each in lost:
        yield with_scene_keys(failed(each, cause), job.scene.settings, job.t60)


def _shares_ranking(trial: PlannedTrial, other: PlannedTrial) -> bool:
    alike = (trial.entry, trial.processing) == (other.entry, other.processing)
    return trial is other or (alike and not trial.entry.takes_k)
