"""The true power at a simulated device: from the waves that leave the junctions, through cables and joints, into it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sixport_daq.core.arrays import Array, abs2
from sixport_daq.core.errors import InputError
from sixport_daq.sim.devices import Reflection, thru
from sixport_daq.sim.nonlinear import Nonlinear
from sixport_daq.sim.parasitics import OnEachPort

_SETTLED = 1e-9  # the share by which the incident power may still change
_MOST_STEPS = 200


class OperatingPoint(NamedTuple):
    own: Array  # the device's Γ (...) or S (..., 2, 2)
    presented: Array  # the same, at the test ports
    incident: Array  # watts (..., N)
    absorbed: Array  # less than 0 where more comes out of a port than goes in


def through(joints: tuple[OnEachPort, ...], frequency: Array, device: Array) -> Array:
    for joint in joints:
        device = joint(frequency, device)
    return device


def _fixtures(layers: tuple[OnEachPort, ...], frequency: Array) -> Array:
    """(N, 2, 2) of all that lies between each junction, on port 1, and the device."""
    fixtures = []
    for rows in zip(*(layer.parts for layer in layers), strict=True):
        s = thru(frequency)
        for part in (part for row in rows for part in row):
            s = part.in_front(frequency, s)
        fixtures.append(s)
    return np.array(fixtures)


def operating_point(
    device: Reflection,
    own: Array,
    joints: tuple[OnEachPort, ...],
    cables: OnEachPort,
    frequency: float,
    leaving: Callable[[Array], Array],
) -> OperatingPoint:
    """`own` is the device's small-signal value; `leaving` gives the junctions' waves b (..., N) for what they see.

    Through fixtures E, the device gets a = E21 b + E22 S a. If its S follows |a|², and b follows S by the source's
    mismatch, the two are worked out by turns until they agree.
    """
    hertz = np.array(frequency)
    fixtures, before = _fixtures((*joints, cables), hertz), np.zeros(1)
    for _ in range(_MOST_STEPS):
        presented = through(joints, hertz, own)
        s, b = own if len(fixtures) > 1 else own[..., None, None], leaving(presented)
        a = np.linalg.solve(np.eye(len(fixtures)) - fixtures[:, 1, 1, None] * s, (fixtures[:, 1, 0] * b)[..., None])
        incident = abs2(a[..., 0])
        if not isinstance(device, Nonlinear) or np.allclose(incident, before, rtol=_SETTLED, atol=0):
            return OperatingPoint(own, presented, incident, incident - abs2((s @ a)[..., 0]))
        own, before = device.driven(hertz, incident[..., 0]), incident
    raise InputError(f"the simulated {device!r} finds no steady state on this bench. Give it less gain, or a pad.")
