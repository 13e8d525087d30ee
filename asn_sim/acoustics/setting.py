"""All that decides a scene, as plain records, and the files' contents that go with them."""

import hashlib
from collections.abc import Container
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from asn_sim.acoustics.clocks import TRUE_CLOCK, Clock
from asn_sim.acoustics.directivity import OMNI, Directivity
from asn_sim.acoustics.flaws import Flaw
from asn_sim.acoustics.responses import Responses
from asn_sim.acoustics.rooms.room import Room
from asn_sim.acoustics.turns import Turn, schedule
from asn_sim.dsp.arrays import Point, Real
from asn_sim.errors import RunError
from asn_sim.seeds import digest


@dataclass(frozen=True)
class InputFile:
    path: Path = field(hash=False)  # a file counts by its contents
    sha256: str

    @classmethod
    def of(cls, path: Path) -> "InputFile":
        with path.open("rb") as file:
            return cls(path, hashlib.file_digest(file, "sha256").hexdigest())

    def unchanged(self) -> Path:
        """Its path, if it still holds what the trials' hashes say that it does."""
        if not self.path.is_file() or InputFile.of(self.path) != self:
            raise RunError(f"{self.path} changed during the run; run the same command again")
        return self.path


@dataclass(frozen=True)
class ResponseChannel:
    """Where one measured response is."""

    file: InputFile
    index: int
    sample_rate: int
    variable: str | None = None
    measurement: int | None = None
    emitter: int | None = None


@dataclass(frozen=True)
class Microphone:
    name: str
    node: str
    position: Point | None
    clock: Clock = TRUE_CLOCK
    directivity: Directivity = OMNI
    flaw: Flaw | None = None


@dataclass(frozen=True)
class Emitter:
    """The talker, or an interferer with its SNR."""

    name: str
    position: Point | None
    files: tuple[InputFile, ...]  # in the order in which they are joined
    channels: tuple[ResponseChannel, ...] | None  # for each microphone; None in a simulated room
    snr_db: float | None = None
    directivity: Directivity = OMNI
    transcript: str | None = field(default=None, hash=False)  # it changes no sound


@dataclass(frozen=True)
class SceneSettings:
    seed: int
    repeat: int
    sample_rate: int
    samples: int
    room: Room | None
    microphones: tuple[Microphone, ...]  # the reference first
    talker: Emitter
    interferers: tuple[Emitter, ...] = ()
    sensor_snr_db: float | None = None
    diffuse_snr_db: float | None = None
    # A conversation has these. Its `talker` has its name, its first place and all its files.
    talkers: tuple[Emitter, ...] = ()
    turns: tuple[Turn, ...] = ()  # one round

    @cached_property
    def digest(self) -> str:
        return digest(self)

    def told(self, needs: Container[str]) -> list[str | None]:
        """What a metric with these `needs` learns of it beyond what `digest` covers."""
        return [self.talker.transcript] if "transcript" in needs else []

    @property
    def speaking(self) -> tuple[Emitter, ...]:
        return self.talkers or (self.talker,)

    @property
    def schedule(self) -> list[tuple[Turn, range]]:
        """Each turn with its samples. A single talker has one."""
        turns = self.turns or [Turn(0, self.samples, self.talker.position)]
        return list(schedule(turns, self.samples))

    def listed_turns(self) -> list[dict[str, Any]]:
        """Who speaks when and where, as JSON holds it, in seconds and metres."""
        return [
            {
                "talker": self.speaking[turn.talker].name,
                "start": span.start / self.sample_rate,
                "stop": span.stop / self.sample_rate,
                "position": turn.position and list(turn.position),
                "to": turn.to and list(turn.place(len(span) / turn.samples) or ()),
            }
            for turn, span in self.schedule
        ]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(microphone.name for microphone in self.microphones)

    @property
    def nodes(self) -> tuple[str, ...]:
        """Each microphone's."""
        return tuple(microphone.node for microphone in self.microphones)

    @property
    def directivities(self) -> tuple[Directivity, ...]:
        return tuple(microphone.directivity for microphone in self.microphones)

    @property
    def flawed(self) -> dict[str, str]:
        """Each flawed microphone's kind of flaw, by its name."""
        return {each.name: each.flaw.kind for each in self.microphones if each.flaw}

    @property
    def draws_noise(self) -> bool:
        """Whether another repeat would sound otherwise, with all else the same."""
        noisy = self.sensor_snr_db is not None or self.diffuse_snr_db is not None
        return noisy or any(each.flaw and each.flaw.is_random for each in self.microphones)

    @property
    def node_count(self) -> int:
        return len(set(self.nodes))

    @property
    def positions(self) -> tuple[Point, ...] | None:
        known = tuple(each.position for each in self.microphones if each.position is not None)
        return known if len(known) == len(self.microphones) else None


@dataclass(frozen=True)
class Emission:
    """What was read from one emitter's files. It travels to workers, which may not see those."""

    audio: Real
    responses: Responses | None
