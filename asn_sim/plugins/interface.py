"""What a strategy is, and what it may ask. Built-in strategies and plugins share this."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar, overload

from numpy.typing import ArrayLike

from asn_sim.dsp.arrays import Complex, Real
from asn_sim.dsp.settings import WpeSettings
from asn_sim.dsp.sketch import Sketch
from asn_sim.errors import suggest

Result = TypeVar("Result")

NEEDS = ("network", "k", "rng", "per_frequency", "truth")
ENTRY_KEYS = ("use", "label", "selection")


class Network(Protocol):
    """The network as the fusion center sees it. Index 0 is the reference microphone.

    The attributes are free. What the methods bring over the links is billed to the trial.
    """

    microphones: list[str]
    nodes: list[str]  # each microphone's
    positions: Real | None  # (microphone, 3) in metres
    sample_rate: int
    frequencies: Real  # of the STFT bins, in hertz
    wpe: WpeSettings

    def delays(self) -> Real:
        """Each microphone's estimated delay after the reference, in seconds."""

    def statistic(self, function: Callable[..., ArrayLike], given: Any = None) -> Real:
        """Have the nodes run `function(audio, sample_rate)` on each microphone's aligned audio.

        Returns the results, stacked. `given`, if any, is broadcast and passed as a third argument.
        Arrays that the function captures are broadcast too.
        """

    def spectra(
        self,
        microphones: ArrayLike | None = None,
        bins: ArrayLike | None = None,
        seconds: float | None = None,
    ) -> Complex:
        """Aligned (frequency, microphone, frame).

        `bins` is a list of indices, or a count to spread from 200 Hz to 4 kHz. `seconds` count
        from where the speech starts. For the whole band, nodes send their audio.
        """

    def costs(self, subsets: Iterable[ArrayLike]) -> Real:
        """WPE's cost on each subset, as (subset, frequency). Their microphones send all audio.

        A subset lists indices and starts with 0, or is (frequency, k) with a row for each bin.
        """

    def sketch(self, bins: ArrayLike | None = None, seconds: float | None = None) -> Sketch:
        """What `spectra` would take for these arguments. Free.

        Its `bins` are the indices, and a statistic can call it on audio to get (bin, frame).
        """

    def once(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """`function(*arguments)`, computed once for all trials of a scene that ask for it."""


@dataclass(frozen=True)
class Truth:
    """What no real network knows. A strategy that names `truth` is marked as an oracle."""

    source_position: Real | None  # (3,) in metres
    delays: Real  # of each microphone's direct sound after the reference's, in seconds
    clean: Real  # the speech through the reference's direct path


class Strategy:
    """A function that ranks microphones. `strategy` makes one, and it can still be called."""

    def __init__(self, function: Callable[..., ArrayLike], keeps_all: bool) -> None:
        self.function, self.keeps_all = function, keeps_all
        self.name, self.__doc__ = function.__name__, inspect.getdoc(function)
        parameters = inspect.signature(function).parameters
        self.needs = tuple(name for name in parameters if name in NEEDS)
        self.options = {name: each for name, each in parameters.items() if name not in NEEDS}
        for name, option in self.options.items():
            if option.kind is not option.KEYWORD_ONLY:
                raise TypeError(
                    f"{self.name} cannot be given '{name}': {suggest(name, NEEDS)} "
                    "(options come after a *)"
                )
            if name in ENTRY_KEYS:
                raise TypeError(f"'{name}' is a key of every entry in `strategies`; rename it")
        if keeps_all and "k" in self.needs:
            raise TypeError(f"{self.name} keeps all that it returns, so it has no k")

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self.function(*arguments, **options)


@overload
def strategy(function: Callable[..., ArrayLike], /) -> Strategy: ...
@overload
def strategy(*, keeps_all: bool = False) -> Callable[[Callable[..., ArrayLike]], Strategy]: ...
def strategy(function: Any = None, /, *, keeps_all: bool = False) -> Any:
    """Make a function a strategy.

    It returns microphone indices, best first: one row, or one row for each frequency bin. It names
    what it needs of `network`, `k`, `rng`, `per_frequency` and `truth`, and its keyword-only
    parameters are its options. With `keeps_all`, all that it returns is kept, whatever k is.
    """
    if function is None:
        return lambda function: Strategy(function, keeps_all)
    return Strategy(function, keeps_all)
