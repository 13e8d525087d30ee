"""What a strategy is, and what it may ask. Built-in strategies and plugins share this."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, Literal, Protocol, TypeVar, get_args, get_type_hints, overload

from numpy.typing import ArrayLike

from asn_sim.dsp.arrays import Complex, Real
from asn_sim.dsp.settings import WpeSettings
from asn_sim.dsp.sketch import Sketch
from asn_sim.errors import suggest

Result = TypeVar("Result")

NEEDS = ("network", "k", "rng", "per_frequency", "truth")
ENTRY_KEYS = ("use", "label", "selection")

Role = Literal["optimum", "chance"]
Workload = Callable[[int, int, Mapping[str, Any]], tuple[float, float]]


class Network(Protocol):
    """The network as the fusion center sees it. Index 0 is the reference microphone.

    For a rule that chooses the reference, index 0 is just the first microphone, and the nodes'
    functions see unaligned audio.

    The attributes are free. What the methods bring over the links is billed to the trial.
    """

    microphones: list[str]
    nodes: list[str]  # each microphone's
    positions: Real | None  # (microphone, 3) in metres
    sample_rate: int
    frequencies: Real  # of the STFT bins, in hertz
    wpe: WpeSettings

    @property
    def bytes(self) -> int:
        """What the trial has been billed so far, the alignment included."""

    def delays(self) -> Real:
        """Each microphone's estimated delay after the reference, in seconds."""

    def statistic(
        self, function: Callable[..., ArrayLike], given: Any = None, per_node: bool = False
    ) -> Real:
        """Have the nodes run `function(audio, sample_rate)` on each microphone's aligned audio.

        Returns the results, stacked. `given`, if any, is broadcast and passed as a third argument.
        Arrays that the function captures are broadcast too. With `per_node`, `audio` is all of a
        node's microphones as (microphone, sample), and the function returns a row for each.
        """

    def announce(self, microphone: int, function: Callable[..., ArrayLike]) -> Any:
        """Have one microphone's node broadcast `function(audio, sample_rate)`, and return that.

        It travels in its own precision. All nodes remember it for the trial, so it costs nothing
        more in a statistic's `given`.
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


Foresight = Callable[[ArrayLike, str | None], float]


@dataclass(frozen=True)
class Truth:
    """What no real network knows. A strategy that names `truth` is marked as an oracle."""

    source_position: Real | None  # (3,) in metres
    delays: Real  # of each microphone's direct sound after the reference's, in seconds
    clean: Real  # the speech through the reference's direct path
    _foresee: Foresight | None = field(default=None, repr=False, compare=False)

    def score(self, microphones: ArrayLike, metric: str | None = None) -> float:
        """The score that the trial would get if the strategy returned these microphones. Free.

        `metric` is by default the scenario's first. A distance is negated, so more is better. It is
        NaN where the trial would fail, lose one of them, or have no score.
        """
        if self._foresee is None:
            raise RuntimeError("only the truth that a trial gives can score, and not on a node")
        return self._foresee(microphones, metric)

    def __reduce__(self) -> Any:
        return Truth, (self.source_position, self.delays, self.clean)


class Strategy:
    """A function that ranks microphones. `strategy` makes one, and it can still be called."""

    def __init__(
        self,
        function: Callable[..., ArrayLike],
        keeps_all: bool,
        role: Role | None,
        workload: Workload | None,
    ) -> None:
        self.function, self.keeps_all = function, keeps_all
        self.role, self.workload = role, workload
        self.name, self.__doc__ = function.__name__, inspect.getdoc(function)
        parameters = inspect.signature(function).parameters
        self.needs = tuple(name for name in parameters if name in NEEDS)
        for name in [name for name in parameters if name not in NEEDS]:
            if parameters[name].kind is not inspect.Parameter.KEYWORD_ONLY:
                raise TypeError(
                    f"{self.name} cannot be given '{name}': {suggest(name, NEEDS)} "
                    "(options come after a *)"
                )
            if name in ENTRY_KEYS:
                raise TypeError(f"'{name}' is a key of every entry in `strategies`; rename it")
        if keeps_all and "k" in self.needs:
            raise TypeError(f"{self.name} keeps all that it returns, so it has no k")
        if role not in (None, *get_args(Role)):
            raise TypeError(
                f"{self.name} has no role {role!r}; {suggest(str(role), get_args(Role))}"
            )

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self.function(*arguments, **options)

    @cached_property
    def options(self) -> dict[str, inspect.Parameter]:
        """Its keyword-only parameters, each annotated with the type that it is checked against."""
        parameters = inspect.signature(self.function).parameters.values()
        return {
            each.name: each.replace(annotation=self._type_of(each))
            for each in parameters
            if each.name not in NEEDS
        }

    @property
    def place(self) -> str:
        code = inspect.unwrap(self.function).__code__
        return f"{code.co_filename}:{code.co_firstlineno}"

    def _type_of(self, option: inspect.Parameter) -> Any:
        """One at a time: the other annotations may name things that only a type checker sees."""
        if option.annotation is option.empty:
            return type(option.default) if type(option.default) in (bool, float, str) else Any

        def holder() -> None: ...

        holder.__annotations__ = {"option": option.annotation}
        scope = inspect.unwrap(self.function).__globals__
        return get_type_hints(holder, scope, include_extras=True)["option"]


@overload
def strategy(function: Callable[..., ArrayLike], /) -> Strategy: ...
@overload
def strategy(
    *, keeps_all: bool = False, role: Role | None = None, workload: Workload | None = None
) -> Callable[[Callable[..., ArrayLike]], Strategy]: ...
def strategy(
    function: Any = None,
    /,
    *,
    keeps_all: bool = False,
    role: Role | None = None,
    workload: Workload | None = None,
) -> Any:
    """Make a function a strategy.

    It returns microphone indices, best first: one row, or one row for each frequency bin. It names
    what it needs of `network`, `k`, `rng`, `per_frequency` and `truth`, and its keyword-only
    parameters are its options. With `keeps_all`, all that it returns is kept, whatever k is.

    A `role` makes it a yardstick of regret: the `optimum`, or `chance`.

    `workload(microphones, k, options)` serves the estimates of time and memory. It gives how many
    WPE runs on k microphones the strategy's work equals, and on what share of the spectra.
    """
    make = partial(Strategy, keeps_all=keeps_all, role=role, workload=workload)
    return make if function is None else make(function)
