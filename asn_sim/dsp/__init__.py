"""Arrays in, arrays out: STFT, delays, WPE, group sparsity and subset search."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from asn_sim.dsp.settings import WpeSettings

if TYPE_CHECKING:
    from asn_sim.dsp.fast.dereverberation import subset_costs, wpe
    from asn_sim.dsp.fast.sparsity import group_norms

__all__ = ["WpeSettings", "group_norms", "subset_costs", "wpe"]

# These load numba, which a node and `asn-sim check` must not wait for.
_ON_FIRST_USE = {
    "wpe": "fast.dereverberation",
    "subset_costs": "fast.dereverberation",
    "group_norms": "fast.sparsity",
}


def __getattr__(name: str) -> Any:
    if name not in _ON_FIRST_USE:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_ON_FIRST_USE[name]}"), name)


def __dir__() -> list[str]:
    return __all__
