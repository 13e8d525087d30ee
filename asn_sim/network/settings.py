"""What the nodes and the fusion center are told before any audio flows."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from asn_sim.dsp.alignment import Alignment
from asn_sim.dsp.arrays import Indices, Mask, Point
from asn_sim.dsp.settings import WpeSettings
from asn_sim.dsp.stft import Stft
from asn_sim.dsp.stretches import (
    FADE_SECONDS,
    Stretches,
    inside,
    length,
    overlap,
    places_in_whole,
    widened,
)
from asn_sim.network.parts import Part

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

    def margins(self, sample_rate: int) -> tuple[int, int]:
        """The samples before and after a stretch that its output depends on."""
        stft = self.alignment.stft
        around = math.ceil((stft.frame + FADE_SECONDS * sample_rate / 2) / stft.hop) + 1
        return (around + self.wpe.delay + self.wpe.taps - 1) * stft.hop, around * stft.hop

    def shortest_part(self, k: int) -> int:
        """In samples. With under two frames for each coefficient, a filter erases the speech."""
        return 2 * k * self.wpe.taps * self.alignment.stft.hop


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
    part: Part | None = None  # None is the whole scene

    @property
    def reach(self) -> int:
        """How far to search for a delay, in samples."""
        reach = round((self.travel_bound + self.processing.offset_bound) * self.sample_rate)
        if self.part is None:
            return reach
        # Its lags are another talker's, and the clocks have drifted since those were found.
        drifted = self.processing.drift_bound_ppm * 1e-6 * self.samples
        return reach + round(drifted + self.travel_bound * self.sample_rate * bool(self.part.lags))

    @property
    def stft(self) -> Stft:
        return self.processing.alignment.stft

    @property
    def shown(self) -> Stretches:
        """What a strategy sees, as one signal."""
        return self.part.stretches if self.part else (range(self.samples),)

    @property
    def streamed(self) -> Stretches:
        """What an enhancer gets, as one signal: also the past that a filter needs, and fades."""
        around = self.processing.margins(self.sample_rate)
        return overlap(widened(self.shown, *around), range(self.samples))

    def frames(self, stretches: Stretches) -> range:
        return range(self.stft.frame_count(length(stretches)))

    def middles(self, stretches: Stretches) -> Indices:
        """The sample of the scene in the middle of each of their frames."""
        ends = (np.array(self.frames(stretches)) + 1) * self.stft.hop
        return places_in_whole(stretches, ends - self.stft.frame // 2)

    @property
    def own_frames(self) -> Mask | None:
        """Those of the streamed frames that belong to the part. None is all."""
        return inside(self.shown, self.middles(self.streamed)) if self.part else None

    def lag(self, microphone: int) -> int:
        return self.part.lag(microphone) if self.part else 0

    def link(self, node: str) -> Link:
        return dict(self.processing.links)[node]

    @property
    def microphones_by_node(self) -> dict[str, list[int]]:
        owned: dict[str, list[int]] = {}
        for index, node in enumerate(self.nodes):
            owned.setdefault(node, []).append(index)
        return owned
