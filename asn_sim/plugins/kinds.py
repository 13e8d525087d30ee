"""The three kinds of plugin and their decorators. Built-ins are made with them too."""

import inspect
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Annotated, Any, ClassVar, Literal, get_args, get_type_hints, overload

from asn_sim.errors import suggest

Kind = Literal["strategy", "enhancer", "metric"]
Role = Literal["optimum", "chance"]
Workload = Callable[[int, int, Mapping[str, Any]], tuple[float, float]]
Function = Callable[..., Any]

PLURALS: dict[Kind, str] = {"strategy": "strategies", "enhancer": "enhancers", "metric": "metrics"}

MetricName = Annotated[str | None, "a metric's label or name"]
"""The type of an oracle's option that it hands to `truth.score`. It is checked before a run."""


class Plugin:
    """A decorated function, which can still be called. What follows its `*` are its options."""

    kind: ClassVar[Kind]
    offered: ClassVar[tuple[str, ...]]  # what it may name
    keys: ClassVar[tuple[str, ...]]  # of its entry in a scenario, beside its options

    def __init__(self, function: Function) -> None:
        self.function = function
        self.name, self.__doc__ = function.__name__, inspect.getdoc(function)
        parameters = inspect.signature(function).parameters
        self.needs = tuple(name for name in parameters if name in self.offered)
        for name in [name for name in parameters if name not in self.needs]:
            if parameters[name].kind is not inspect.Parameter.KEYWORD_ONLY:
                raise TypeError(
                    f"{self.name} cannot be given '{name}': {suggest(name, self.offered)} "
                    "(options come after a *)"
                )
            if name in self.keys:
                where = f"every entry in `{PLURALS[self.kind]}`"
                raise TypeError(f"'{name}' is a key of {where}; rename it")

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self.function(*arguments, **options)

    @cached_property
    def options(self) -> dict[str, inspect.Parameter]:
        """Its keyword-only parameters, each annotated with the type that it is checked against."""
        parameters = inspect.signature(self.function).parameters.values()
        return {
            each.name: each.replace(annotation=self._type_of(each))
            for each in parameters
            if each.name not in self.needs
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


class Strategy(Plugin):
    kind = "strategy"
    offered = ("network", "k", "rng", "per_frequency", "truth")
    keys = ("use", "label", "selection")

    def __init__(
        self, function: Function, keeps_all: bool, role: Role | None, workload: Workload | None
    ) -> None:
        super().__init__(function)
        self.keeps_all, self.role, self.workload = keeps_all, role, workload
        if keeps_all and "k" in self.needs:
            raise TypeError(f"{self.name} keeps all that it returns, so it has no k")
        if role not in (None, *get_args(Role)):
            raise TypeError(
                f"{self.name} has no role {role!r}; {suggest(str(role), get_args(Role))}"
            )


class Enhancer(Plugin):
    kind = "enhancer"
    offered = ("spectra", "audio", "sample_rate", "wpe", "usable", "truth")
    keys = ("use",)


class Metric(Plugin):
    kind = "metric"
    offered = ("output", "clean", "sample_rate", "transcript")
    keys = ("use", "label")

    def __init__(
        self,
        function: Function,
        lower_is_better: bool,
        title: str | None,
        unit: str,
        requires: Mapping[str, str] | None,
    ) -> None:
        super().__init__(function)
        self.lower_is_better, self.requires = bool(lower_is_better), dict(requires or {})
        self.title, self.unit = str(title or self.name), str(unit or "")


@overload
def strategy(function: Function, /) -> Strategy: ...
@overload
def strategy(
    *, keeps_all: bool = False, role: Role | None = None, workload: Workload | None = None
) -> Callable[[Function], Strategy]: ...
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


def enhancer(function: Function, /) -> Enhancer:
    """Make a function an enhancer, which turns the chosen microphones into one signal.

    It names what it needs of `spectra` (frequency, microphone, frame), `audio` (microphone,
    sample), `sample_rate`, `wpe`, `usable` (frame,) and `truth`. The microphones are aligned, with
    the reference first. It returns (frequency, frame) or (sample,).
    """
    return Enhancer(function)


@overload
def metric(function: Function, /) -> Metric: ...
@overload
def metric(
    *,
    lower_is_better: bool = False,
    title: str | None = None,
    unit: str = "",
    requires: Mapping[str, str] | None = None,
) -> Callable[[Function], Metric]: ...
def metric(
    function: Any = None,
    /,
    *,
    lower_is_better: bool = False,
    title: str | None = None,
    unit: str = "",
    requires: Mapping[str, str] | None = None,
) -> Any:
    """Make a function a metric.

    It names what it needs of `output`, `clean`, `sample_rate` and `transcript`. It returns a score,
    or (score, weight) for weighted means, and raises `Unscorable` where there is none.

    `title` and `unit` head its columns and axes. `requires` maps each module that it imports when
    it runs to what a user must install. Without one of them, the metric is left out with a note.
    """
    make = partial(
        Metric, lower_is_better=lower_is_better, title=title, unit=unit, requires=requires
    )
    return make if function is None else make(function)
