"""The whole network in this process, without Ray."""

from collections import deque
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from asn_sim.backends.interface import Center, Ended, Job
from asn_sim.dsp.arrays import Real
from asn_sim.dsp.fast.threads import using_threads
from asn_sim.network.node import Node, Reply
from asn_sim.network.programs import Program
from asn_sim.network.settings import Deployment
from asn_sim.trial.steps import FusionCenter


class LocalBackend:
    def __init__(self, cores: int) -> None:
        self._cores = cores

    def run(self, jobs: deque[Job]) -> Iterator[tuple[Job, Any]]:
        while jobs:
            job = jobs.popleft()
            with using_threads(self._cores):
                for event in job.load()(partial(connect_here, expendable=False)):
                    yield job, event
            yield job, Ended()


def connect_here(deployment: Deployment, recordings: Real, expendable: bool) -> Center:
    nodes = {
        name: Node(name, {index: recordings[index] for index in owned}, deployment)
        for name, owned in deployment.microphones_by_node.items()
    }

    def call(requests: Sequence[tuple[str, bytes]], program: Program | None) -> list[Reply]:
        return [nodes[name].answer(request, program) for name, request in requests]

    return FusionCenter(deployment, call, expendable).run
