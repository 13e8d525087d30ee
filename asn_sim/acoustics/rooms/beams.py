"""The image sources of any floor plan, by beam tracing.

Mirroring every image in every wall takes time exponential in the order. A beam is a wedge of rays
that have met the same walls, so following beams visits only the images that can be heard
somewhere, and finds them all.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from asn_sim.acoustics.rooms.decay import DEPTH, nominal_losses, reaches
from asn_sim.acoustics.rooms.room import Position, Positions, Room, cross
from asn_sim.dsp.arrays import Complex, Indices, Mask, Real

_SLIVER = 1e-10  # radians; narrower beams are rounding errors at a corner
_NO_WALL = -1


class Beams(NamedTuple):
    """Wedges that spread from an image, anticlockwise from the angle `start`."""

    image: Complex
    start: Real
    width: Real
    entry: Indices  # the wall that they come from
    losses: Real  # (beam, band)
    front: Complex  # where the image faces

    def take(self, index: Indices | Mask) -> "Beams":
        return Beams(*(column[index] for column in self))  # type: ignore[arg-type]


def trace(
    room: Room, source: Position, microphones: Positions, front: complex = 0
) -> Iterator[tuple[Indices, Complex, Real, Complex]]:
    """For each order of reflection: who hears, which image, its losses by band, and its front."""
    wall_losses, reach = nominal_losses(room)[:-2], reaches(room).max()
    spots = [room.nudge(microphone, is_source=False) for microphone in microphones]
    beams = Beams(
        image=np.full(4, room.nudge(source, is_source=True)),
        start=1 + np.pi / 2 * np.arange(4),
        width=np.full(4, np.pi / 2),
        entry=np.full(4, _NO_WALL),
        losses=np.zeros((4, wall_losses.shape[1])),
        front=np.full(4, front, complex),
    )
    middle = room.outline.mean()
    radius = reach + np.abs(room.outline - middle).max()
    while len(beams.image):
        beams, exits = _split(room, beams)
        listeners, heard = _find_listeners(room, beams, exits, np.array(spots))
        yield listeners, beams.image[heard], beams.losses[heard], beams.front[heard]
        beams = _reflect(room, beams, exits, wall_losses)
        # Twice the depth, since a hidden microphone's first sound has losses of its own.
        audible = beams.losses.min(axis=1) < 2 * DEPTH
        beams = beams.take(audible & (np.abs(beams.image - middle) < radius))


def unreachable(room: Room, source: Position, microphones: Positions) -> list[int]:
    """The microphones that get no sound: outside the room, or hidden by losses of 60 dB."""
    everyone = range(len(microphones))
    if not room.contains(source):
        return list(everyone)
    outside = {index for index in everyone if not room.contains(microphones[index])}
    hidden = [i for i in everyone if i not in outside and not room.sees(source, microphones[i])]
    waiting = np.ones(len(hidden), dtype=bool)
    if hidden:
        spots = np.array([complex(*microphones[index][:2]) for index in hidden])
        reach = reaches(room)
        for listeners, images, losses, _ in trace(room, source, [microphones[i] for i in hidden]):
            near = np.abs(images - spots[listeners])[:, None] < reach - room.height
            waiting[listeners[np.any(near & (losses < DEPTH), axis=1)]] = False
            if not waiting.any():
                break
    return sorted(outside | {hidden[index] for index in np.flatnonzero(waiting)})


def _split(room: Room, beams: Beams) -> tuple[Beams, Indices]:
    """Cut the beams at the corners, so that each ends on a single wall. Also give that wall."""
    width = beams.width[:, None]
    corners = (np.angle(room.outline - beams.image[:, None]) - beams.start[:, None]) % (2 * np.pi)
    cuts = np.hstack([np.zeros_like(width), np.sort(np.minimum(corners, width)), width])
    parent, piece = np.nonzero(np.diff(cuts) > _SLIVER)
    low, high = cuts[parent, piece], cuts[parent, piece + 1]
    directions = np.exp(1j * (beams.start[parent] + (low + high) / 2))
    exits = _next_walls(room, beams.image[parent], directions, beams.entry[parent])

    # A corner that is out of sight has cut for nothing: join such pieces again.
    differs = (np.diff(parent) != 0) | (np.diff(exits) != 0)
    found = exits != _NO_WALL
    first, last = np.append(True, differs) & found, np.append(differs, True) & found
    joined = beams.take(parent[first])
    joined = joined._replace(start=joined.start + low[first], width=high[last] - low[first])
    return joined, exits[first]


def _next_walls(room: Room, origins: Complex, directions: Complex, entries: Indices) -> Indices:
    """The first wall that each ray meets after the one that it came from."""
    offsets, walls = room.outline - origins[:, None], room.walls
    slants = cross(directions[:, None], walls)
    with np.errstate(divide="ignore", invalid="ignore"):
        distances = cross(offsets, walls) / slants
        along = cross(offsets, directions[:, None]) / slants
    entered = np.where(entries == _NO_WALL, 0, distances[np.arange(len(entries)), entries])
    met = (slants > 0) & (along >= 0) & (along <= 1) & (distances > entered[:, None])
    return np.where(met.any(axis=1), np.where(met, distances, np.inf).argmin(axis=1), _NO_WALL)


def _find_listeners(
    room: Room, beams: Beams, exits: Indices, spots: Complex
) -> tuple[Indices, Indices]:
    """The pairs of a spot and a beam that holds it, between its two edges and its two walls."""
    right, left = np.exp(1j * beams.start), np.exp(1j * (beams.start + beams.width))
    found = []
    for spot in spots:
        rays = spot - beams.image
        found.append(np.flatnonzero((cross(right, rays) >= 0) & (cross(left, rays) < 0)))
    listeners = np.repeat(np.arange(len(spots)), [len(indices) for indices in found])
    heard = np.concatenate(found)
    in_front = cross(room.walls, spots[:, None] - room.outline) > 0
    entries = beams.entry[heard]
    entered = (entries == _NO_WALL) | in_front[listeners, entries]
    inside = entered & in_front[listeners, exits[heard]]
    return listeners[inside], heard[inside]


def _reflect(room: Room, beams: Beams, exits: Indices, wall_losses: Real) -> Beams:
    corners, walls = room.outline[exits], room.walls[exits]
    return Beams(
        image=corners + walls * np.conj((beams.image - corners) / walls),
        start=(2 * np.angle(walls) - beams.start - beams.width) % (2 * np.pi),
        width=beams.width,
        entry=exits,
        losses=beams.losses + wall_losses[exits],
        front=walls * np.conj(beams.front / walls),
    )
