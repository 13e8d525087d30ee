"""What a worker tells the driver."""

from dataclasses import dataclass

from asn_sim.acoustics.setting import SceneSettings
from asn_sim.dsp.arrays import Real
from asn_sim.statistics.record import Row, TrialDetails
from asn_sim.trial.orders import Failure
from asn_sim.trial.planned import Trial


@dataclass(frozen=True)
class Rendered:
    t60: float | None
    audio: tuple[Real, Real] | None  # clean and unprocessed, where they are kept


@dataclass(frozen=True)
class Ready:
    """The network stands, so from here on a crash may be a strategy's doing."""


@dataclass(frozen=True)
class Finished:
    trial: str
    measured: Row  # the keys of a row that the scenario does not give
    details: TrialDetails | None = None
    audio: Real | None = None


def known_beforehand(trial: Trial, scene: SceneSettings, t60: float | None) -> Row:
    bytes_all = 2 * scene.samples * len(scene.microphones)
    return {"t60_measured": t60, "k": trial.k, "bytes_all": bytes_all}


def failed(trial: Trial, scene: SceneSettings, failure: Failure, t60: float | None) -> Finished:
    outcome = {
        "status": "failed",
        "error": failure.cause,
        "warnings": [*dict.fromkeys(failure.warnings)],
    }
    return Finished(trial.digest, known_beforehand(trial, scene, t60) | outcome)
