"""Runs a study: plans it, does what its folder lacks, and writes the report."""

import math
import warnings
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

from asn_sim.backends.choice import Placement, open_backend
from asn_sim.environment import versions
from asn_sim.errors import InputError
from asn_sim.planning.plan import Plan
from asn_sim.planning.planner import make_plan
from asn_sim.resources import available_memory
from asn_sim.scenario.loading import Given, Override
from asn_sim.statistics.record import Record
from asn_sim.store import journal
from asn_sim.store.folder import Folder
from asn_sim.store.kept import keep_choice
from asn_sim.store.reading import (
    differing_versions,
    finished_trials,
    read_record,
)
from asn_sim.store.writing import TrialWriter, keep_given_scenario, store_plan
from asn_sim.study.events import Rendered
from asn_sim.study.jobs import SceneJob, missing_jobs, split_by_network
from asn_sim.study.supervision import supervise
from asn_sim.trial.rows import Choice

CLUSTER_CORES = 256  # with fewer scenes than this, a cluster is given smaller jobs
QUICK_TABLE_ROWS = 5000  # after Ctrl-C, larger tables would keep the user waiting


class Watcher:
    """Is told how a run goes. This one says nothing but its warnings."""

    def note(self, text: str) -> None: ...

    def warn(self, text: str) -> None:
        warnings.warn(text, stacklevel=4)

    def begin(self, plan: Plan, done: int, backend: str | None) -> None:
        """`done` rows are stored already. Without a backend, that is all of them."""

    def advance(self, rows: int, failed: bool) -> None: ...

    def end(self) -> None: ...


def run_study(
    scenario: Given,
    out: Path | None,
    overrides: Sequence[Override],
    placement: Placement,
    watcher: Watcher,
    plugins: Sequence[Path] = (),
) -> Record:
    # A cluster's workers may have more memory than this machine.
    memory = math.inf if placement.address else available_memory()
    if placement.on_slurm:
        from asn_sim.backends import slurm

        memory = slurm.lead_or_serve(out, watcher.warn)
    plan = make_plan(scenario, overrides, memory, plugins)
    name = _backend_for(plan, placement)
    folder = Folder(Path("results", plan.source.name) if out is None else out.expanduser())
    with folder.claimed(may_be_new=True):
        for note in [*plan.notes, *keep_given_scenario(folder, plan)]:
            watcher.note(note)
        if journal.drop_torn_end(folder.trials):
            watcher.note(f"{folder.trials} ended in a half-written line; that trial runs again")
        done = finished_trials(folder)
        jobs = list(missing_jobs(plan, done, folder))
        if jobs and (mixed := _changed_versions(plan, folder, done)):
            watcher.warn(
                f"the finished trials ran with other versions than those to come: {mixed}; "
                "for a study with one of each, use a new --out"
            )
        del done
        left = sum(len(job.scene.headings[trial.digest]) for job in jobs for trial in job.trials)
        watcher.begin(plan, len(plan.headings) - left, name if jobs else None)
        try:
            _run_jobs(jobs, plan, folder, name, placement, watcher)
        finally:
            watcher.end()
        del plan, jobs
        return _report(folder)


def rebuild_report(path: Path) -> Record:
    folder = Folder(path.expanduser())
    with folder.claimed(may_be_new=False):
        return _report(folder)


def _run_jobs(
    jobs: list[SceneJob],
    plan: Plan,
    folder: Folder,
    name: str,
    placement: Placement,
    watcher: Watcher,
) -> None:
    if not jobs:
        store_plan(folder, plan)
        return
    cores = placement.workers or CLUSTER_CORES if placement.address else placement.local_cores
    if name == "tasks" and len(jobs) < cores:
        jobs = [part for job in jobs for part in split_by_network(job)]
    with ExitStack() as stack:
        backend = stack.enter_context(
            open_backend(name, placement, plan.required_modules, watcher.warn)
        )
        store_plan(folder, plan)
        writer = TrialWriter(folder, plan.scores)
        # These would show the former scenario's trials until this run ends.
        for stale in ("report.html", "trials.csv", "summary.csv", "summary.tex"):
            (folder.path / stale).unlink(missing_ok=True)
        events: Any = supervise(backend, jobs)
        try:
            for job, event in stack.enter_context(closing(events)):
                if isinstance(event, Rendered):
                    writer.scene(job.scene.settings, event.audio)
                elif isinstance(event, Choice):
                    keep_choice(folder, job.scene.settings.digest, event)
                else:
                    writer.trial(job.scene, event)
                    rows = len(job.scene.headings[event.trial])
                    watcher.advance(rows, failed=event.measured["status"] != "ok")
        except KeyboardInterrupt:
            stack.close()
            if len(plan.headings) <= QUICK_TABLE_ROWS:
                from asn_sim.report.tables import write_tables

                with suppress(OSError):
                    write_tables(read_record(folder))
            raise


def _changed_versions(plan: Plan, folder: Folder, done: dict[str, str | None]) -> str:
    trials = [trial for scene in plan.scenes.values() for trial in scene.trials.values()]
    libraries = {name for trial in trials for name in trial.libraries}
    libraries |= {name for metric in plan.metrics for name in metric.code.libraries}
    return differing_versions(folder, (done.get(t.digest) for t in trials), versions(libraries))


def _backend_for(plan: Plan, placement: Placement) -> str:
    nodes = max(scene.settings.node_count for scene in plan.scenes.values())
    own_cluster = placement.address is not None and not placement.on_slurm
    crowded = nodes > plan.scenario.limits.actors and not own_cluster
    if placement.backend == "actors" and crowded:
        raise InputError(
            f"--backend actors: {nodes} nodes are over the limit of {plan.scenario.limits.actors} "
            "actors on one machine; use --backend tasks, or raise limits.actors"
        )
    return placement.backend or ("actors" if len(plan.scenes) == 1 and not crowded else "tasks")


def _report(folder: Folder) -> Record:
    from asn_sim.report.build import write_report

    record = read_record(folder)
    write_report(record)
    return record
