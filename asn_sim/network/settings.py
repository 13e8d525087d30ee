"""What the nodes and the fusion center are told before any audio flows."""

from dataclasses import dataclass
from typing import Literal

from asn_sim.dsp.alignment import Alignment
from asn_sim.dsp.arrays import Point
from asn_sim.dsp.settings import WpeSettings
from asn_sim.dsp.stft import Stft

Codec = Literal["pcm16", "float32", "flac", "opus"]
Step = Literal["align", "share", "stream"]
Direction = Literal["up", "down", "broadcast"]
Content = Literal["control", "excerpt", "statistic", "announcement", "sketch", "audio"]
Medium = Literal["separate", "shared"]

STEPS: tuple[Step, ...] = ("align", "share", "stream")


@dataclass(frozen=True)
class Link:
    """One node's connection to the fusion center."""

    codec: Codec = "pcm16"
    bandwidth_kbps: float | None = None
    latency: float = 0.0
    packet_loss: float = 0.0
    burst: float | None = None  # None: each packet is lost by itself
    retries: int = 0
    fails_at: Step | None = None
    opus_kbps: float | None = None  # None: the encoder's own choice


@dataclass(frozen=True)
class Radio:
    """Nanojoules for each bit."""

    send_nj: float
    receive_nj: float


@dataclass(frozen=True)
class Processing:
    """What a scenario sets for the network, beyond the scene."""

    alignment: Alignment
    wpe: WpeSettings
    links: tuple[tuple[str, Link], ...]  # by node
    skip_gaps: bool = True
    offset_bound: float = 0.0  # seconds by which two nodes' starts may differ; 0: do not look
    drift_bound_ppm: float = 0.0  # likewise for two nodes' clocks
    medium: Medium = "separate"
    radio: Radio | None = None


@dataclass(frozen=True)
class Deployment:
    """One network in one scene. It holds nothing that a real fusion center could not know."""

    microphones: tuple[str, ...]  # the reference first
    nodes: tuple[str, ...]  # each microphone's
    positions: tuple[Point, ...] | None
    sample_rate: int
    samples: int
    travel_bound: float  # seconds by which two arrivals may differ
    seed: int
    repeat: int
    source: str  # names the random streams of the links
    processing: Processing
    matched_by_sound: bool = False  # real devices, whose starts cannot be told from travel times
    unusable: tuple[int, ...] = ()  # frames in which a real device has recorded nothing

    @property
    def reach(self) -> int:
        """How far to search for a delay, in samples."""
        return round((self.travel_bound + self.processing.offset_bound) * self.sample_rate)

    @property
    def stft(self) -> Stft:
        return self.processing.alignment.stft

    @property
    def frames(self) -> range:
        return range(self.stft.frame_count(self.samples))

    def link(self, node: str) -> Link:
        return dict(self.processing.links)[node]

    @property
    def microphones_by_node(self) -> dict[str, list[int]]:
        owned: dict[str, list[int]] = {}
        for index, node in enumerate(self.nodes):
            owned.setdefault(node, []).append(index)
        return owned
