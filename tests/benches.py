"""Readings from a bench with effects, in the order and at the pace of an operator, but worked out many at a time."""

from functools import partial

import numpy as np

from sixport_daq import Readings
from sixport_daq.benches.simulated import as_built
from sixport_daq.calibration.known.kit import names_to_fit
from sixport_daq.core.readings import DARK
from sixport_daq.sim.bench import LEVEL, physics_of
from sixport_daq.sim.climate import READING_TIME
from sixport_daq.sim.devices import matrix, unknown_load
from sixport_daq.sim.feed import FeedPosition
from tests.helpers import LEVELS

DARK_ROWS = 8


def standards_of(kit):
    """Each standard's Γ as a function of frequency. The bench adds the faults."""
    names = names_to_fit(kit)
    unknown = [name for name in names if kit.standards[name].kind == "unknown"]

    def defined(name):
        return lambda frequency: kit.gamma(name, frequency)

    return {name: unknown_load(unknown.index(name)) if name in unknown else defined(name) for name in names}


def random_devices(random, count):
    """Loads from all over the Smith chart, each behind up to 15 cm of air line."""

    def device(size, phase, delay):
        return lambda frequency: np.sqrt(size) * np.exp(2j * np.pi * (phase - frequency * delay * 1e-9))

    return {f"device {n}": device(*random.random(3)) for n in range(count)}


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


def read_loads(bench, loads, frequency, levels=(LEVEL,), averages=1, standards=False):
    """Connect each of `loads` (functions of frequency, by name) in turn; read it dark, then sweep it in each state.

    Every connection and every move of a feed has its own error, and the bench's clock runs. Only `standards` have the
    kit's faults.
    """
    physics, levels, dark = physics_of(bench), np.array(levels, dtype=float), max(DARK_ROWS, averages)
    climate, feed = physics.climate, physics.feed
    states = np.array(feed.states if feed else [""], dtype=object)
    # (states, frequencies, levels, averages): each reading's place in the table, up and down the levels in turn.
    shape = len(states), len(frequency), len(levels), averages
    order = np.arange(np.prod(shape)).reshape(shape)
    order[:, 1::2] = order[:, 1::2, ::-1].copy()
    rows, presented, started = dark + order.size, [], []
    for load in loads.values():
        physics.attach(load) if standards else bench.connect(load)
        presented.append(physics.presented(physics.now.device if feed else load, physics.now.joints, frequency))
        started.append(climate.elapsed)
        climate.elapsed += rows * READING_TIME
    presented, position = np.stack(presented, axis=1), None  # (tones, loads, frequencies)
    if feed:
        slips = np.array([[[feed.slip()] for _ in states] for _ in loads])  # (loads, states, 1, 2, 2)
        position = FeedPosition(np.arange(len(states))[:, None], slips)
    later = np.add.outer(started, np.arange(rows) * READING_TIME) - climate.elapsed  # (loads, rows)
    celsius = climate.celsius(later)

    signal = np.empty((*later.shape, 4 * physics.ports))
    hertz, level, state = np.full(rows, frequency[0]), np.full(rows, DARK), np.full(rows, "", dtype=object)
    signal[:, :dark] = physics.dark(celsius[:, :dark])
    for place, at in enumerate(frequency):
        # The repeats of one setting are over in seconds, so they share a temperature and the source's wander.
        here = dark + order[:, place]
        tones = physics.tones(at, levels, presented[:, :, place, None, None], later[:, here].mean(axis=-1), position)
        signal[:, here] = physics.driven(tones, at, celsius[:, here].mean(axis=-1))[..., None, :]
        hertz[here], level[here], state[here] = at, levels[:, None], states[:, None, None]
    shown = climate.measured(celsius.ravel())
    return Readings(
        np.repeat(np.array(list(loads), dtype=object), rows),
        np.tile(hertz, len(loads)),
        np.tile(level, len(loads)),
        physics.digitised(physics.noisy(signal)).reshape(-1, signal.shape[-1]),
        bench.detectors.unit,
        temperature=np.nan if shown is None else shown,
        state=np.tile(state, len(loads)),
    )


def read_two_ports(bench, loads, frequency, levels=(LEVEL,), standards=False, averages=1):
    return read_loads(bench, loads, frequency, levels, averages, standards)


def read_kit(bench, kit, frequency, levels=LEVELS, averages=1, instead=None):
    """`instead` has what is really connected under some of the names."""
    standards = dual_standards_of(kit) if bench.feed else standards_of(kit)
    return read_loads(bench, standards | (instead or {}), frequency, levels, averages, standards=True)


def wait(bench, seconds):
    physics_of(bench).climate.elapsed += seconds
