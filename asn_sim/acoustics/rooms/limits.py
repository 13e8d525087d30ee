"""Whether a room can be simulated, and at what cost. Nothing here simulates."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from asn_sim.acoustics.rooms.decay import image_count, reaches
from asn_sim.acoustics.rooms.images import box_order
from asn_sim.acoustics.rooms.room import SPEED_OF_SOUND, Room, cross
from asn_sim.acoustics.rooms.surfaces import material_problems

MAX_CORNERS = 64
MAX_SECONDS = 60
MAX_IMAGES = 2e8
"""Image sources for one microphone, and also beams for one source."""


def room_problems(room: Room, memory_bytes: float) -> list[tuple[str, str]]:
    """What keeps the room from being simulated, as (the dotted setting to change, message)."""
    if not 0.1 <= room.height <= 1e4:
        return [("height", f"a height of {room.height:g} m is not plausible; give it in metres")]
    problems = [("corners", text) for text in _plan_problems(room)]
    if problems:
        return problems
    if room.t60 is not None:
        return [("t60", text) for text in _t60_problems(room, room.t60, memory_bytes)]
    key = "absorption" if room.materials is None else "materials"
    if room.materials is not None:
        problems = material_problems(room)
    elif room.absorption is None or not 0 < room.absorption <= 1:
        problems = [(key, f"{room.absorption} is no absorption; give one above 0 and up to 1")]
    if not problems and (excess := _excess(room, memory_bytes)):
        problems = [(key, f"the room rings so long that it needs {excess}; let it absorb more")]
    return problems


@lru_cache(maxsize=1024)
def simulation_bytes(room: Room, microphones: int = 1) -> int:
    """Roughly the most memory that the image sources take; the responses come on top."""
    reach, images = reaches(room), _plan_images(room)
    if room.is_box:
        search, kept = 2 * box_order(room, reach.max()) ** 2 * 250, 8
    else:
        search, kept = int(images * len(room.corners) ** 2 * 20), 80 + 24 * len(reach)
    return int(search + images * (50 * len(reach) + microphones * kept))


@lru_cache(maxsize=1024)
def simulation_seconds(room: Room, microphones: int) -> float:
    """Roughly the time for one source on one core, once the room is calibrated."""
    tracing = _beam_count(room) * (len(room.corners) * 1.5e-7 + microphones * 1e-8)
    return tracing + microphones * (image_count(room) * 1e-7 + 0.005)


def _plan_images(room: Room) -> float:
    return float(np.pi * reaches(room).max() ** 2 / room.area)


def _beam_count(room: Room) -> float:
    """Beams split at each image of a corner, and then live for about a third of the orders."""
    if room.is_box:
        return 0.0
    orders = reaches(room).max() * room.perimeter / (np.pi * room.area)
    return float(_plan_images(room) * (len(room.corners) - 2) / 2 * orders / 3)


def _excess(room: Room, memory_bytes: float) -> str | None:
    """What the room needs too much of, if anything."""
    if (images := max(image_count(room), _beam_count(room))) > MAX_IMAGES:
        return f"about {images:.0e} image sources (the limit is {MAX_IMAGES:.0e})"
    if (seconds := reaches(room).max() / SPEED_OF_SOUND) > MAX_SECONDS:
        return f"responses of {seconds:.0f} s (the limit is {MAX_SECONDS} s)"
    if (needed := simulation_bytes(room)) > memory_bytes:
        return (
            f"about {needed / 1e9:.2g} GB of memory for its image sources "
            f"(there are {memory_bytes / 1e9:.2g} GB)"
        )
    return None


def _t60_problems(room: Room, t60: float, memory_bytes: float) -> list[str]:
    shortest = _shortest_t60(room)
    if excess := _excess(replace(room, t60=shortest), memory_bytes):
        return [f"with any T60 this room needs {excess}; check that its size is in metres"]
    if not t60 >= shortest:
        cause = "is too short for a room of this size"
    elif excess := _excess(replace(room, t60=min(t60, 1e6)), memory_bytes):
        cause = f"needs {excess}"
    else:
        return []
    fits, too_long = shortest, 1000 * shortest
    for _ in range(12):
        middle = float(np.sqrt(fits * too_long))
        if _excess(replace(room, t60=middle), memory_bytes):
            too_long = middle
        else:
            fits = middle
    longest = np.floor(fits * 100) / 100
    return [f"a T60 of {t60:g} s {cause}; this room can have {shortest:g} to {longest:g} s"]


def _shortest_t60(room: Room) -> float:
    """Sabine's T60 where all is absorbed, or the time to cross the room six times if longer.

    Below that a response is a few separate echoes, whose decay has no slope to measure.
    """
    surface = 2 * room.area + room.perimeter * room.height
    sabine = 24 * np.log(10) / SPEED_OF_SOUND * room.area * room.height / surface
    crossings = 6 * np.ptp(room.extent, axis=0).max() / SPEED_OF_SOUND
    return float(np.ceil(max(sabine, crossings, 0.05) * 100) / 100)


def _plan_problems(room: Room) -> list[str]:
    count = len(room.corners)
    if not 3 <= count <= MAX_CORNERS:
        return [f"a floor plan has 3 to {MAX_CORNERS} corners, not {count}"]
    starts = np.array([complex(x, y) for x, y in room.corners])
    ends = np.roll(starts, -1)
    if not np.abs(starts).max() < 1e7:
        return ["the room's size is not plausible; give it in metres"]
    for index, corner in enumerate(starts):
        if np.any(np.abs(starts[:index] - corner) < 1e-3):
            return [f"the corner {_place(corner)} is there twice; list each corner once"]
    for a in range(count):
        for b in range(a + 2, count - (a == 0)):
            if _meet(starts[a], ends[a], starts[b], ends[b]):
                return [
                    f"the wall from {_place(starts[a])} to {_place(ends[a])} crosses the one from "
                    f"{_place(starts[b])} to {_place(ends[b])}; list the corners in order, "
                    "going round the room"
                ]
    if room.area < 0.025 * room.perimeter:
        return ["the room has next to no floor; give it in metres, and corners in their order"]
    return []


def _meet(a: complex, b: complex, c: complex, d: complex) -> bool:
    """Whether the line from `a` to `b` crosses or touches that from `c` to `d`."""
    c, d = (c - a) / (b - a), (d - a) / (b - a)  # now the first runs from 0 to 1
    if max(abs(c.imag), abs(d.imag)) < 1e-12:
        return min(c.real, d.real) <= 1 and max(c.real, d.real) >= 0
    return bool(c.imag * d.imag <= 0 and 0 <= cross(c, d) / (d - c).imag <= 1)


def _place(corner: complex) -> str:
    return f"({corner.real:g}, {corner.imag:g})"
