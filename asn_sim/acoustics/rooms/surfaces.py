"""What each surface takes from the sound that it reflects.

A *loss* is -ln(1 - absorption). Losses add up along a path, whose energy falls by exp(-loss).
"""

import json
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from asn_sim.acoustics.rooms.room import Room
from asn_sim.dsp.arrays import Real
from asn_sim.errors import suggest

OCTAVES = 125.0 * 2 ** np.arange(7)
"""The centres of the bands in pyroomacoustics' table of materials, in hertz."""

_SIDES = ("south", "east", "north", "west")  # anticlockwise, from the wall that runs along +x


def surface_losses(room: Room) -> Real:
    """(surface, band): the walls in order, then the floor and the ceiling.

    There is one band, or one for each of `OCTAVES` where the materials differ between them.
    A room that is given by its T60 has a loss of 1 everywhere, which calibration scales.
    """
    surfaces = len(room.corners) + 2
    if room.materials is not None:
        given = dict(room.materials)
        materials = [given.get(name, given.get("walls", 0.0)) for name in _surface_names(room)]
        absorption = np.array([_by_octave(material) for material in materials])
        if np.all(absorption == absorption[:, :1]):
            absorption = absorption[:, :1]
    elif room.absorption is not None:
        absorption = np.full((surfaces, 1), room.absorption)
    else:
        return np.ones((surfaces, 1))
    return -np.log(np.maximum(1 - absorption, 1e-30))


def material_problems(room: Room) -> list[tuple[str, str]]:
    """What is unknown, missing or impossible in the room's materials, as (setting, message)."""
    given = dict(room.materials or ())
    known = {"walls", *_surface_names(room)}
    problems = []
    for surface, material in given.items():
        key = f"materials.{surface}"
        if surface in _SIDES and surface not in known:
            problems.append((key, f"only a box has a surface '{surface}'; use 'walls'"))
        elif surface not in known:
            problems.append((key, f"unknown surface '{surface}'; {suggest(surface, known)}"))
        if isinstance(material, str):
            if material.lower() not in _table():
                advice = suggest(material, _table())
                problems.append((key, f"unknown material '{material}'; {advice}"))
        elif not 0 <= material <= 1:
            problems.append((key, f"{material:g} is no absorption; give one from 0 to 1"))
    covered = {*given, *(_SIDES if "walls" in given else ())}
    if missing := sorted(set(_surface_names(room)) - covered):
        message = f"no material for {', '.join(missing)}; give floor, ceiling and walls"
        problems.append(("materials", message))
    return problems


def _surface_names(room: Room) -> list[str]:
    turns = np.round(np.angle(room.walls) / (np.pi / 2)).astype(int)
    return [_SIDES[turn] if room.is_box else "walls" for turn in turns] + ["floor", "ceiling"]


def _by_octave(material: str | float) -> Real:
    """The absorption in each octave. Where the table stops early, its last value holds."""
    listed = _table()[material.lower()] if isinstance(material, str) else [material]
    return np.interp(OCTAVES, OCTAVES[: len(listed)], listed)


@cache
def _table() -> dict[str, list[float]]:
    """Read pyroomacoustics' materials without importing it, which takes over a second."""
    package = find_spec("pyroomacoustics")
    if package is None or package.origin is None:
        raise ModuleNotFoundError("pyroomacoustics is not installed")
    groups = json.loads((Path(package.origin).parent / "data" / "materials.json").read_bytes())
    return {
        name.lower(): material["coeffs"]
        for group in groups["absorption"].values()
        for name, material in group.items()
    }
