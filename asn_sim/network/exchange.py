"""The fusion center's side of each exchange with the nodes, billed to the trial that asks."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from asn_sim.dsp.arrays import Complex
from asn_sim.dsp.sketch import Sketch
from asn_sim.network.ledger import Content, Ledger, Memo, Transfer
from asn_sim.network.programs import Program
from asn_sim.network.settings import Deployment, Step
from asn_sim.network.transport.links import Call, Links, Stream
from asn_sim.network.transport.messages import decode, encode


class NodesLost(BaseException):
    """Not an Exception, so that it passes through a strategy to the fusion center."""

    def __init__(self, nodes: Iterable[str], step: Step) -> None:
        self.nodes, self.step = list(dict.fromkeys(nodes)), step


class NodeFault(Exception):
    """A statistic raised on a node. The message has its file and line."""


@dataclass(frozen=True)
class Aligned:
    """What the first step tells the fusion center."""

    reference: int
    start: int  # the sample at which the reference's speech starts
    delays: dict[int, int]  # in samples, by microphone
    levels: dict[int, float]


class Requests:
    """Microphones go by their index in the deployment. Whatever a node fails to answer raises
    NodesLost, after the attempt is billed."""

    def __init__(self, deployment: Deployment, call: Call) -> None:
        self._nodes, self._call, self._links = deployment.nodes, call, Links(deployment)
        self._owned = deployment.microphones_by_node
        self._replies, self._streams = Memo(), Memo()
        self._sketches = Memo(capacity=4 * len(self._nodes))

    def align(self, microphones: Sequence[int], ledger: Ledger) -> tuple[Aligned, list[str]]:
        """The first microphone's node broadcasts an excerpt. Returns also who did not answer."""
        reference, owner = microphones[0], self._nodes[microphones[0]]
        request = [(owner, encode(["excerpt", reference]))]
        self._order("align", request, ledger)
        (excerpt,) = self._answers(self._replies, request, ledger)
        nodes = self._owners(microphones)
        # The fusion center hears the broadcast over the sender's own link.
        bill, heard = self._links.send(excerpt, owner, nodes, "broadcast", "excerpt")
        ledger.bill("align", [bill])
        if owner not in heard:
            raise NodesLost([owner], "align")
        asked = [(node, heard[node]) for node in heard if not self._links.is_silent(node, "align")]
        replies = zip(asked, self._answers(self._replies, asked, ledger), strict=True)
        carried = {node: self._carry(node, reply, "control") for (node, _), reply in replies}
        answers = {node: answer for node, (_, answer) in carried.items() if answer is not None}
        lost = [node for node in nodes if node not in answers]
        ledger.bill("align", [*(bill for bill, _ in carried.values()), *self._timeouts(lost)])
        if owner in lost:
            raise NodesLost(lost, "align")
        found = self._by_microphone(answers)
        delays = {index: int(delay) for index, (delay, _) in found.items()}
        levels = {index: float(level) for index, (_, level) in found.items()}
        return Aligned(reference, decode(heard[owner])[2], delays, levels), lost

    def statistic(
        self, microphones: Sequence[int], program: Program, arguments: list[Any], ledger: Ledger
    ) -> list[Any]:
        """`arguments` are what is given to the function, and the data taken out of it."""
        nodes = self._owners(microphones)
        request = encode(["statistic", microphones[0], *map(encode, arguments)])
        bill, heard = self._links.send(request, None, nodes, "broadcast", "statistic")
        asked = [(node, heard[node]) for node in heard if not self._links.is_silent(node, "share")]
        bills, answers = [bill], {}
        for (node, _), reply in zip(asked, self._call(asked, program), strict=True):
            if reply.fault is not None:
                raise NodeFault(reply.fault)
            for message in reply.warnings:
                warnings.warn(message, RuntimeWarning, stacklevel=1)
            bill, answers[node] = self._carry(node, reply.blocks[0], "statistic")
            bills.append(bill)
        self._settle("share", bills, [node for node in nodes if answers.get(node) is None], ledger)
        found = self._by_microphone(answers)
        return [found[index] for index in microphones]

    def sketches(
        self, reference: int, microphones: Sequence[int], sketch: Sketch, ledger: Ledger
    ) -> list[Complex]:
        extent = list(sketch.bins), sketch.frames.start, sketch.frames.stop
        asked = [(self._nodes[m], encode(["sketch", reference, m, *extent])) for m in microphones]
        new = [request for request in dict.fromkeys(asked) if request not in ledger.paid]
        self._order("share", new, ledger)
        replies = dict(zip(asked, self._answers(self._sketches, asked, ledger), strict=True))
        carried = {key: self._carry(key[0], reply, "sketch") for key, reply in replies.items()}
        lost = [key[0] for key in new if carried[key][1] is None]
        ledger.paid.update(new)
        self._settle("share", [carried[key][0] for key in new], lost, ledger)
        return [carried[key][1] for key in asked]

    def audio(self, wanted: dict[int, range], step: Step, ledger: Ledger) -> list[Stream]:
        """Have each microphone send those of the wanted blocks that this trial still lacks.

        The caller must read no other blocks of the streams.
        """
        lacking: dict[int, list[int]] = {}
        for index, blocks in wanted.items():
            held = ledger.audio.get(index, ())
            if new := [block for block in blocks if not any(block in each for each in held)]:
                lacking[index] = new
        orders = [(self._nodes[m], encode(["audio", m, b[0], b[-1]])) for m, b in lacking.items()]
        self._order(step, orders, ledger)

        def receive(indices: list[int]) -> Iterable[Stream]:
            replies = self._call([(self._nodes[m], encode(["audio", m])) for m in indices], None)
            return map(self._links.stream, (reply.blocks for reply in replies), indices)

        streams = dict(zip(wanted, self._streams.get_all([*wanted], ledger, receive), strict=True))
        bills = []
        for index, new in lacking.items():
            node, size = self._nodes[index], int(streams[index].sent_bytes[new].sum())
            seconds = self._links.seconds(node, size, int(streams[index].passes[new].max()))
            bills.append(Transfer(node, "up", "audio", size, seconds))
            ledger.audio[index] = (*ledger.audio.get(index, ()), wanted[index])
        ledger.bill(step, bills)
        return list(streams.values())

    def confirm(self, microphones: Sequence[int], ledger: Ledger) -> None:
        """Tell nodes that they are chosen. That finds a dead one even if its audio is at hand."""
        asked = [(node, encode(["chosen"])) for node in self._owners(microphones)]
        asked = [request for request in asked if request not in ledger.paid]
        self._order("stream", asked, ledger)
        replies = zip(asked, self._answers(self._replies, asked, ledger), strict=True)
        carried = {node: self._carry(node, reply, "control") for (node, _), reply in replies}
        lost = [node for node, (_, answer) in carried.items() if answer is None]
        ledger.paid.update(asked)
        self._settle("stream", [bill for bill, _ in carried.values()], lost, ledger)

    def _order(self, step: Step, requests: Sequence[tuple[str, bytes]], ledger: Ledger) -> None:
        """Send each node its own request."""
        bills, lost = [], []
        for node, request in requests:
            bill, heard = self._links.send(request, node, [node], "down", "control")
            bills.append(bill)
            if not heard or self._links.is_silent(node, step):
                lost.append(node)
        self._settle(step, bills, lost, ledger)

    def _answers(self, memo: Memo, asked: list[tuple[str, bytes]], ledger: Ledger) -> list[bytes]:
        return memo.get_all(
            asked, ledger, lambda new: (reply.blocks[0] for reply in self._call(new, None))
        )

    def _carry(self, node: str, reply: bytes, content: Content) -> tuple[Transfer, Any]:
        """The bill for a node's reply, and the reply decoded, or None if it never arrived."""
        bill, heard = self._links.send(reply, node, [node], "up", content)
        return bill, decode(heard[node]) if heard else None

    def _settle(self, step: Step, bills: list[Transfer], lost: list[str], ledger: Ledger) -> None:
        ledger.bill(step, [*bills, *self._timeouts(lost)])
        if lost:
            raise NodesLost(lost, step)

    def _timeouts(self, lost: list[str]) -> list[Transfer]:
        return [self._links.timeout(node) for node in dict.fromkeys(lost)]

    def _owners(self, microphones: Sequence[int]) -> list[str]:
        return list(dict.fromkeys(self._nodes[index] for index in microphones))

    def _by_microphone(self, answers: dict[str, list[Any]]) -> dict[int, Any]:
        """A node answers for all its microphones, in their order."""
        return {
            index: value
            for node, values in answers.items()
            for index, value in zip(self._owned[node], values, strict=True)
        }
