"""Perceived quality (ITU-T P.862), from the extra `[pesq]`."""

from importlib.util import find_spec

from asn_sim.dsp.arrays import Real
from asn_sim.errors import TooLittleSpeech, Unscorable
from asn_sim.methods.metrics.pieces import in_pieces

# PESQ overruns its arrays past 50 utterances. Each takes at least 0.388 s with its pause.
PIECE_SECONDS = 18.0


def pesq_installed() -> bool:
    """Whether the extra `[pesq]` is there."""
    return find_spec("pesq") is not None


def _pesq(clean: Real, signal: Real, sample_rate: int) -> float:
    if not pesq_installed():
        raise Unscorable("PESQ is not installed; it comes with the extra asn-sim[pesq]")
    import pesq as library

    if not signal.any():
        raise Unscorable("the signal is silent during a long stretch of speech")
    mode = "nb" if sample_rate == 8000 else "wb"
    value = library.pesq(sample_rate, clean, signal, mode, on_error=library.PesqError.RETURN_VALUES)
    if value == library.PesqError.NO_UTTERANCES_DETECTED:
        raise TooLittleSpeech("PESQ finds no utterance in the clean speech")
    if value < 0:
        raise Unscorable(f"PESQ failed with its error code {value}")
    return float(value)


pesq = in_pieces(_pesq, PIECE_SECONDS)
