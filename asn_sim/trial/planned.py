"""A planned trial: what a worker needs to run it, and the labels that its row gets."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from asn_sim.acoustics.setting import SceneSettings
from asn_sim.network.settings import STEPS, Processing
from asn_sim.statistics.record import Row
from asn_sim.trial.orders import Selector


@dataclass(frozen=True, slots=True)
class Trial:
    digest: str
    processing: Processing
    selector: Selector
    k: int | None  # None keeps all that the strategy returns
    oracle: bool


@dataclass(frozen=True, slots=True)
class Heading:
    """The part of a row that the scenario gives. Two labels may head the same trial."""

    trial: str
    scene: SceneSettings
    swept: dict[str, Any]
    strategy: dict[str, Any]  # from `strategy` to `draw`
    k: int | None

    def labels(self) -> Row:
        scene = self.scene
        place = {"scene": scene.digest, "source": scene.talker.name, "repeat": scene.repeat}
        return {"trial": self.trial, **place, **self.swept, **self.strategy, "k": self.k}


def result_keys(metrics: Sequence[str]) -> list[str]:
    """The keys of a row after `k`, in their order."""
    return [
        *("status", "error", "warnings", "selected", "cost"),
        *(key for metric in metrics for key in (metric, f"{metric}_gain")),
        *("bytes", "bytes_all", *(f"bytes_{step}" for step in STEPS)),
        *("link_seconds_to_selection", "link_seconds_to_output", "select_seconds", "wpe_seconds"),
    ]


def joined_row(labels: Row, measured: Row, metrics: Sequence[str]) -> Row:
    """A row from a heading's labels and what was measured. What was not measured is null."""
    names = list(labels)
    split = names.index("strategy")
    return {
        **{name: labels[name] for name in names[:split]},
        "t60_measured": measured["t60_measured"],
        **{name: labels[name] for name in names[split:]},
        **{name: measured.get(name) for name in ("k", *result_keys(metrics))},
    }
