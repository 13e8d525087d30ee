"""What a result folder holds, as records."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from asn_sim.dsp.arrays import Point

Row = dict[str, Any]
"""One trial, with the keys that docs/results.md lists."""


@dataclass(frozen=True)
class SceneDetails:
    """What figures need to know of a scene. Audio paths are relative to the result folder."""

    microphones: list[str]  # the reference first
    nodes: list[str]  # each microphone's
    positions: list[Point] | None
    source_position: Point | None
    corners: list[tuple[float, float]] | None  # the floor plan; None for measured responses
    sample_rate: int
    clean_audio: str | None = None
    unprocessed_audio: str | None = None


@dataclass(frozen=True)
class Traffic:
    """The bytes that one node sent or received for one purpose."""

    step: str  # align, share or stream
    node: str | None  # None for a broadcast of the fusion center
    direction: str  # up, down or broadcast
    content: str  # control, excerpt, statistic, sketch or audio
    bytes: int


@dataclass(frozen=True)
class TrialDetails:
    """What is known of a finished trial beyond its row."""

    costs: list[float]  # for each bin, evenly spaced from 0 Hz to half the sample rate
    choices: list[list[int]] | None  # per frequency: each bin's indices into `microphones`
    traffic: list[Traffic]
    delays: dict[str, float]  # the estimate for each selected microphone, in seconds
    drifts_ppm: dict[str, float]  # likewise, against the reference's clock, where estimated
    audio: str | None = None


@dataclass(frozen=True)
class Results:
    """The trials of a result folder that its present scenario plans."""

    folder: Path
    trials: list[Row] = field(repr=False)


@dataclass(frozen=True)
class Record:
    """All that tables, figures and the page are made from."""

    folder: Path
    name: str
    trials: list[Row]  # in the order of the plan, failed ones included
    planned: int  # more than len(trials) where the study is unfinished
    swept: list[str]
    metrics: list[str]
    baseline: str  # a label, which may not have run
    random_layout: bool
    notes: list[str]  # on the whole study, such as skipped combinations
    settings: str  # the text of scenario.yaml
    scene_details: Callable[[Row], SceneDetails | None]
    trial_details: Callable[[Row], TrialDetails | None]
    twins: dict[str, int] = field(default_factory=dict)  # scenes that equal this earlier repeat
