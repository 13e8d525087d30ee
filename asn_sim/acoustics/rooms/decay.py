"""Predict a room's decay without simulating it, to size a simulation and to start calibration.

Mirror reflections do not mix directions, so each direction decays at its own rate and the slowest
ones make the tail. That is why Sabine's and Eyring's formulas underestimate a simulated T60.
"""

import numpy as np

from asn_sim.acoustics.rooms.room import SPEED_OF_SOUND, Room
from asn_sim.acoustics.rooms.surfaces import surface_losses
from asn_sim.dsp.arrays import Real

DEPTH = np.log(1e6)
"""The loss, 60 dB, down to which a response is simulated."""

_DIRECTIONS = 1024


def nominal_losses(room: Room) -> Real:
    """`surface_losses`, scaled so that the predicted T60 is the room's, if it states one."""
    losses = surface_losses(room)
    if room.t60 is None:
        return losses
    early, late = _distances(_rates(room, losses[:, 0]), np.log(10) * np.array([0.5, 3.5]))
    return losses * 2 * (late - early) / SPEED_OF_SOUND / room.t60


def reaches(room: Room) -> Real:
    """For each band, the metres of travel after which the sound is 60 dB down everywhere."""
    tails = [_distances(_rates(room, band), np.array([DEPTH])) for band in nominal_losses(room).T]
    return np.concatenate(tails) + room.perimeter / 2 + room.height


def image_count(room: Room) -> float:
    """About how many image sources a microphone hears, summed over the bands."""
    radii = [
        np.minimum(reach, DEPTH / _rates(room, band))
        for band, reach in zip(nominal_losses(room).T, reaches(room), strict=True)
    ]
    sphere = 4 / 3 * np.pi * np.mean(np.power(radii, 3), axis=1).sum()
    return float(sphere / (room.area * room.height))


def _rates(room: Room, losses: Real) -> Real:
    """The loss for each metre of travel, in directions spread evenly over a half sphere."""
    upward = (np.arange(_DIRECTIONS) + 0.5) / _DIRECTIONS
    golden_angle = np.pi * (3 - np.sqrt(5))
    level = np.sqrt(1 - upward**2) * np.exp(1j * golden_angle * np.arange(_DIRECTIONS))
    widths = np.abs(np.imag(np.conj(level)[:, None] * room.walls))  # as seen along each direction
    rates = (widths * losses[:-2]).sum(axis=1) / (2 * room.area)
    return np.maximum(rates + upward * losses[-2:].mean() / room.height, 1e-12)


def _distances(rates: Real, depths: Real) -> Real:
    """Where Schroeder's curve, the mean of exp(-rate r) / rate, has fallen by these losses."""
    distances = np.geomspace(0.5 / rates.max(), 1.1 * DEPTH / rates.min(), 64)
    remaining = (np.exp(-distances[:, None] * rates) / rates).sum(axis=1) / (1 / rates).sum()
    return np.interp(depths, -np.log(remaining), distances)
