"""A study's plan: every trial that the scenario asks for, grouped by scene."""

from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from asn_sim.acoustics.setting import SceneSettings
from asn_sim.network.settings import Processing
from asn_sim.planning.entries import Entry
from asn_sim.planning.inputs import Inputs
from asn_sim.planning.settled import SettledScenario
from asn_sim.scenario import schema
from asn_sim.seeds import digest
from asn_sim.trial.orders import Selector
from asn_sim.trial.planned import Heading, Trial
from asn_sim.version import REVISION


@dataclass(frozen=True)
class Order:
    """A strategy and a k, to be tried on each scene of one combination."""

    entry: Entry
    swept: dict[str, Any]
    selector: Selector
    k: int | None


@dataclass
class PlannedScene:
    settings: SceneSettings
    trials: dict[str, Trial] = field(default_factory=dict)  # by hash, in the order that they run
    headings: dict[str, list[Heading]] = field(default_factory=dict)  # by hash


@dataclass
class Plan:
    file: Path
    settled: SettledScenario
    inputs: Inputs
    swept: list[str]
    scored: tuple[str, ...] = ()  # the scenario's metrics, but for those that are not installed
    random_layout: bool = False
    scenes: dict[str, PlannedScene] = field(default_factory=dict)
    headings: list[Heading] = field(default_factory=list)
    plugins: dict[str, str] = field(default_factory=dict)  # each one's hash, with its helpers
    notes: list[str] = field(default_factory=list)
    twins: dict[str, int] = field(default_factory=dict)  # scenes that equal this earlier repeat

    @property
    def scenario(self) -> schema.Scenario:
        """The first combination's settings, for the keys that cannot be swept."""
        return self.settled.first

    def add(self, scenes: list[SceneSettings], processing: Processing, orders: list[Order]) -> None:
        shared, prepared = digest(REVISION, asdict(processing), self.scored), []
        for order in orders:
            entry, code, draw = order.entry, order.selector.code, order.selector.draw
            decisive = code.digest, code.attribute, entry.options, entry.selection, draw, order.k
            prepared.append((order, digest(shared, *decisive), entry.labels(draw)))
            if code.files:
                self.plugins[entry.listing.name] = code.digest
        self._find_twins(scenes, processing)
        for settings in scenes:
            scene = self.scenes.setdefault(settings.digest, PlannedScene(settings))
            for order, order_digest, labels in prepared:
                name = digest(settings.digest, order_digest)
                trial = Trial(name, processing, order.selector, order.k, labels["oracle"])
                heading = Heading(name, scene.settings, order.swept, labels, order.k)
                scene.trials.setdefault(name, trial)
                # Two spellings of one swept value must not count twice.
                if heading not in scene.headings.setdefault(name, []):
                    scene.headings[name].append(heading)
                    self.headings.append(heading)

    def _find_twins(self, scenes: list[SceneSettings], processing: Processing) -> None:
        """Once the speech files have gone round, a repeat in which nothing is drawn is a copy."""
        lossy = any(link.packet_loss for _, link in processing.links)
        first: dict[SceneSettings, int] = {}
        for scene in scenes:
            noisy = scene.sensor_snr_db is not None or scene.diffuse_snr_db is not None
            earliest = first.setdefault(replace(scene, repeat=0), scene.repeat)
            if earliest != scene.repeat and not (lossy or noisy):
                self.twins[scene.digest] = earliest
