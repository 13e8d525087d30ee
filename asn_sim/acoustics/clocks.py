"""How a node's own clock and gain change what it records."""

from dataclasses import dataclass

from asn_sim.dsp.arrays import Real
from asn_sim.dsp.drift import add_drift
from asn_sim.dsp.stft import shift

SLACK_SAMPLES = 1000  # that the resampling filter may read beyond the end


@dataclass(frozen=True)
class Clock:
    drift_ppm: float = 0.0  # a positive one takes more samples in a second
    start_offset: float = 0.0  # seconds by which it starts to record after the talker starts
    gain_db: float = 0.0

    @property
    def speed(self) -> float:
        return 1 + self.drift_ppm / 1e6

    def span(self, samples: int, sample_rate: int) -> range:
        """The samples of true time that a recording of this length covers."""
        start = round(self.start_offset * sample_rate)
        extra = round(2e-6 * abs(self.drift_ppm) * samples) + SLACK_SAMPLES if self.drift_ppm else 0
        return range(start, start + samples + extra)

    def record(self, sound: Real, first: int, samples: int, sample_rate: int) -> Real:
        """Record `sound`, whose sample 0 is sample `first` of true time."""
        span = self.span(samples, sample_rate)
        heard = add_drift(shift(sound, span.start - first, len(span)), self.drift_ppm)
        return heard[:samples] * 10 ** (self.gain_db / 20)


TRUE_CLOCK = Clock()
