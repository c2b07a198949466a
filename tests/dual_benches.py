"""Readings from a simulated dual bench, in the order and at the pace of an operator, but worked out many at a time.

Make the bench with `SimulatedDualBench(junction, detector, seed=..., effects=..., states=...)`.
"""

from functools import partial

import numpy as np

from sixport_daq import Readings
from sixport_daq.calibration.known.kit import names_to_fit
from sixport_daq.core.readings import DARK
from sixport_daq.loop.dual_standards import as_built
from sixport_daq.sim.bench import LEVEL
from sixport_daq.sim.climate import READING_TIME
from sixport_daq.sim.dual.bench import dual_physics_of
from sixport_daq.sim.dual.devices import matrix
from sixport_daq.sim.dual.physics import Position
from tests.benches import DARK_ROWS
from tests.helpers import LEVELS


def dual_standards_of(kit, loads=None):
    """Each load's true S as a function of frequency: lines and reflects are not quite as the kit says."""
    return {load: partial(as_built, kit, load) for load in loads or names_to_fit(kit, dual=True)}


def random_two_ports(random, count, reciprocal=False, most_loss=20):
    """Passive, with up to `most_loss` dB in either direction, and up to 15 cm of air line on each port."""

    def device():
        forward, back = 10 ** (-random.uniform(0, most_loss, 2) / 20) * np.exp(2j * np.pi * random.random(2))
        first, second = np.sqrt(random.random(2)) * np.exp(2j * np.pi * random.random(2))
        s = matrix(first, abs(forward), abs(forward) if reciprocal else back, second)
        s, delays = s / max(np.linalg.norm(s, 2), 1), random.uniform(0, 0.5e-9, 2)
        return lambda frequency: s * np.exp(-2j * np.pi * np.multiply.outer(frequency, np.add.outer(delays, delays)))

    return {f"device {n}": device() for n in range(count)}


def read_two_ports(bench, loads, frequency, levels=(LEVEL,), standards=False, averages=1):
    """Connect each of `loads` (from frequency to (F, 2, 2), by name); read it dark, then sweep it in each state.

    Every connection and every move of the feed has its own error, and the bench's clock runs. Only `standards` have
    the kit's faults.
    """
    physics, levels, dark = dual_physics_of(bench), np.array(levels, dtype=float), max(DARK_ROWS, averages)
    climate, states = physics.climate, physics.feed.states
    # (states, frequencies, levels, averages): each reading's place in the table.
    shape = len(states), len(frequency), len(levels), averages
    order = np.arange(np.prod(shape)).reshape(shape)
    order[:, 1::2] = order[:, 1::2, ::-1].copy()
    rows, presented, started = dark + order.size, [], []
    for load in loads.values():
        physics.attach(load) if standards else bench.connect(load)
        presented.append(physics.presented(frequency))
        started.append(climate.elapsed)
        climate.elapsed += rows * READING_TIME
    presented = np.stack(presented, axis=1)  # (tones, loads, frequencies, 2, 2)
    slips = np.array([[[physics.feed.slip()] for _ in states] for _ in loads])  # (loads, states, 1, 2, 2)
    position = Position(np.arange(len(states))[:, None], slips)
    celsius = climate.celsius(np.add.outer(started, np.arange(rows) * READING_TIME) - climate.elapsed)  # (loads, rows)

    signal = np.empty((2, *celsius.shape, 4))
    hertz, level, state = np.full(rows, frequency[0]), np.full(rows, DARK), np.full(rows, "", dtype=object)
    signal[:, :, :dark] = [side.dark(celsius[:, :dark]) for side in physics.sides]
    for place, node in enumerate(frequency):
        here = dark + order[:, place]
        tones = physics.tones(node, levels, presented[:, :, place, None, None], position)
        for port, side in enumerate(physics.sides):
            signal[port][:, here] = side.outputs_of(tones, node, celsius[:, here].mean(axis=-1))[..., None, :]
        hertz[here], level[here], state[here] = node, levels[:, None], np.array(states, dtype=object)[:, None, None]
    values = [side.digitised(side.noisy(half)) for side, half in zip(physics.sides, signal, strict=True)]
    shown = climate.measured(celsius.ravel())
    return Readings(
        np.repeat(np.array(list(loads), dtype=object), rows),
        np.tile(hertz, len(loads)),
        np.tile(level, len(loads)),
        np.concatenate(values, axis=-1).reshape(-1, 8),
        bench.detectors.unit,
        temperature=np.nan if shown is None else shown,
        state=np.tile(state, len(loads)),
    )


def read_dual_kit(bench, kit, frequency, levels=LEVELS, averages=1, instead=None):
    """`instead` has what is really connected under some of the names."""
    return read_two_ports(bench, dual_standards_of(kit) | (instead or {}), frequency, levels, True, averages)
