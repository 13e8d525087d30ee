"""The kinds of value in a scenario, and the forms in which people write them."""

import os
from pathlib import Path
from typing import Annotated, Any, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    model_validator,
)

BUNDLED = "bundled"


class Section(BaseModel):
    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        validate_default=True,
        defer_build=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _empty_is_default(cls, value: Any) -> Any:
        return {} if value is None else value

    def require_one_of(self, *names: str) -> None:
        given = [name for name in names if getattr(self, name) is not None]
        if len(given) != 1:
            found = f", not {' and '.join(given)}" if given else ""
            raise ValueError(f"give exactly one of {', '.join(names)}{found}")


def choice(options: Any) -> BeforeValidator:
    """Lets a Literal's words be written in any letter case."""
    words = get_args(options)
    return BeforeValidator(
        lambda value: value.lower() if isinstance(value, str) and value.lower() in words else value
    )


def one_or_more(item: Any) -> BeforeValidator:
    """Lets a single value stand for a list of one."""
    return BeforeValidator(
        lambda value: value if isinstance(value, list | tuple) else [value],
        json_schema_input_type=item | list[item],
    )


def _whole(value: Any) -> Any:
    """Lets 1e5 be a whole number, and true not."""
    if isinstance(value, bool):
        raise ValueError("should be a whole number")
    try:
        return float(value) if isinstance(value, str) and "e" in value.lower() else value
    except ValueError:
        return value


def _name(value: str) -> str:
    if not value.strip() or len(value) > 200 or min(value) < " ":
        raise ValueError("a name is one line of 1 to 200 characters")
    return value


def _absolute(value: Any) -> Any:
    if not isinstance(value, str) or value in ("", BUNDLED):
        return value
    folder = getattr(value, "folder", Path.cwd())
    return os.path.normpath(folder / os.path.expanduser(value))  # noqa: PTH111


def _as_path(path: str) -> Any:
    """In a dump, a path stands out from other text, so that it can be rebased."""
    return path if path == BUNDLED else Path(path)


def rebased(path: Path, folder: Path) -> str:
    """The path as a scenario in `folder` would give it."""
    try:
        relative = Path(os.path.relpath(path, folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return str(path)
    return f"./{relative}" if relative == BUNDLED or relative.startswith("~") else relative


def of_length(count: int, meaning: str) -> BeforeValidator:
    def check(value: Any) -> Any:
        if not isinstance(value, list | tuple) or len(value) != count:
            raise ValueError(f"should be {meaning}")
        return value

    return BeforeValidator(check)


WHOLE = BeforeValidator(_whole)

Count = Annotated[int, Field(ge=1, le=10**9), WHOLE]
Natural = Annotated[int, Field(ge=0, le=10**9), WHOLE]
Positive = Annotated[float, Field(gt=0, le=1e9)]
Metres = Annotated[float, Field(ge=-1e4, le=1e4)]
Length = Annotated[float, Field(gt=0, le=1e4)]
Decibels = Annotated[float, Field(ge=-200, le=200)]
Name = Annotated[str, AfterValidator(_name)]
FilePath = Annotated[
    str, Field(min_length=1), BeforeValidator(_absolute), PlainSerializer(_as_path)
]
Files = Annotated[tuple[FilePath, ...], Field(min_length=1), one_or_more(str)]
Point = Annotated[tuple[Metres, Metres, Metres], of_length(3, "[x, y, z] in metres")]
Corner = Annotated[tuple[Metres, Metres], of_length(2, "[x, y] in metres")]
