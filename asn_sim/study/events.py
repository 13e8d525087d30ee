"""What a worker tells the driver, besides each `Finished` trial."""

from dataclasses import dataclass

from asn_sim.dsp.arrays import Real


@dataclass(frozen=True)
class Rendered:
    t60: float | None
    audio: tuple[Real, Real] | None  # clean and unprocessed, where they are kept


@dataclass(frozen=True)
class Ready:
    """The network stands, so from here on a crash may be a strategy's doing."""
