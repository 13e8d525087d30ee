"""Checks a plugin's options against their annotations."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import is_dataclass
from functools import lru_cache
from pathlib import Path, PurePath
from typing import Annotated, Any, Literal, get_args, get_origin, is_typeddict

from pydantic import BaseModel, ConfigDict, TypeAdapter

from asn_sim.plugins.kinds import Plugin

_CONFIG = ConfigDict(allow_inf_nan=False, arbitrary_types_allowed=True)


def checked_option(annotation: Any, value: Any) -> Any:
    """The value as JSON holds it. Raises pydantic's ValidationError."""
    if isinstance(value, str):
        value = {each.lower(): each for each in _choices(annotation)}.get(value.lower(), value)
    adapter = _adapter(annotation)
    return adapter.dump_python(adapter.validate_python(value), mode="json")


def typed_options(plugin: Plugin, options: dict[str, Any]) -> dict[str, Any]:
    """Checked options as the function wants them: a tuple for a tuple, a Path for a Path."""
    return {
        name: _adapter(plugin.options[name].annotation).validate_python(deepcopy(value))
        for name, value in options.items()
    }


def paths_in(value: Any) -> list[Path]:
    """Those in a typed option, at any depth."""
    if isinstance(value, PurePath):
        return [Path(value)]
    if is_dataclass(value) or isinstance(value, BaseModel):
        value = getattr(value, "__dict__", {})
    inner = [*value, *value.values()] if isinstance(value, Mapping) else value
    is_nested = isinstance(inner, list | tuple | set | frozenset)
    return [path for each in inner for path in paths_in(each)] if is_nested else []


def survives(annotation: Any, value: Any) -> bool:
    """Whether a value comes back from JSON as it was. A set or a dict by numbers does not."""
    adapter = _adapter(annotation)
    back = adapter.validate_python(checked_option(annotation, value))
    return repr(back) == repr(adapter.validate_python(value))


def _choices(annotation: Any) -> list[str]:
    arguments = get_args(annotation)
    if get_origin(annotation) is Literal:
        return [each for each in arguments if isinstance(each, str)]
    inner = arguments[:1] if get_origin(annotation) is Annotated else arguments
    return [choice for each in inner for choice in _choices(each)]


def _adapter(annotation: Any) -> TypeAdapter[Any]:
    return (_new_adapter if _is_hashable(annotation) else _new_adapter.__wrapped__)(annotation)


def _is_hashable(annotation: Any) -> bool:
    try:
        hash(annotation)
    except TypeError:
        return False
    return True


@lru_cache(maxsize=256)
def _new_adapter(annotation: Any) -> TypeAdapter[Any]:
    configured = is_dataclass(annotation) or hasattr(annotation, "model_config")
    return TypeAdapter(
        annotation, config=None if configured or is_typeddict(annotation) else _CONFIG
    )
