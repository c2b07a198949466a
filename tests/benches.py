"""Readings from a bench with effects, in the order and at the pace of an operator, but worked out many at a time."""

import time
from functools import partial

import numpy as np

from sixport_daq import Readings
from sixport_daq.benches.simulated import as_built, sensor_ports
from sixport_daq.calibration.known.kit import names_to_fit
from sixport_daq.core.readings import DARK
from sixport_daq.sim.bench import LEVEL, physics_of
from sixport_daq.sim.climate import READING_TIME
from sixport_daq.sim.devices import matrix, unknown_load
from sixport_daq.sim.electronics import Transients
from sixport_daq.sim.feed import FeedPosition
from sixport_daq.sim.nonlinear import Nonlinear
from sixport_daq.sim.sensor import WithSensor
from tests.helpers import LEVELS

DARK_ROWS = 8
EPOCH = int(time.time())  # when every bench's clock starts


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


def read_loads(
    bench, loads, frequency, levels=(LEVEL,), averages=1, standards=False, wait=0.0, timed=None, sensors=None
):
    """Connect each of `loads` (functions of frequency, by name) in turn; read it dark, then sweep it in each state.

    Every connection and every move of a feed has its own error, and the bench's clock runs. Only `standards` have the
    kit's faults, and only the others pick up bursts. After each step it will `wait` so many seconds more. The rows are
    in time order, and have their times if they are `timed`: by default, if any of the bench's effects goes by time.
    `sensors` has, for some standards, the ports on which the power sensor stands in. It is zeroed first.
    """
    physics, levels, dark = physics_of(bench), np.array(levels, dtype=float), max(DARK_ROWS, averages)
    climate, feed, effects = physics.climate, physics.feed, physics.effects
    states = np.array(feed.states if feed else [""], dtype=object)
    # (states, frequencies, levels, averages): each reading's place in the table, up and down the levels in turn.
    shape = len(states), len(frequency), len(levels), averages
    order = np.arange(np.prod(shape)).reshape(shape)
    order[:, 1::2] = order[:, 1::2, ::-1].copy()
    rows, presented, started = dark + order.size, [], []
    hertz, level, state = np.full(rows, frequency[0]), np.full(rows, DARK), np.full(rows, "", dtype=object)
    hertz[dark + order], level[dark + order] = np.asarray(frequency)[:, None, None], levels[:, None]
    state[dark + order] = states[:, None, None, None]
    changes = np.array([np.append(False, column[1:] != column[:-1]) for column in (level, hertz, state)]).T
    waits = wait * changes.any(axis=1)
    begun = np.arange(rows) * READING_TIME + np.cumsum(waits)  # a row is read at its end
    settings, sensors = [], sensors or {}
    for name, load in loads.items():
        physics.attach(load, sensors.get(name, ())) if standards else bench.connect(load)
        settings.append(
            now := physics.now._replace(on=True, device=physics.now.device if feed or sensors.get(name) else load)
        )
        presented.append(physics.presented(now.device, now.joints, frequency))
        started.append(climate.elapsed)
        climate.elapsed += rows * READING_TIME + waits.sum()
    presented, position = np.stack(presented, axis=1), None  # (tones, loads, frequencies)
    if feed:
        slips = np.array([[[feed.slip()] for _ in states] for _ in loads])  # (loads, states, 1, 2, 2)
        position = FeedPosition(np.arange(len(states))[:, None], slips)
    later = np.add.outer(started, begun) - climate.elapsed  # (loads, rows)
    celsius = climate.celsius(later)

    signal = np.empty((*later.shape, 4 * physics.ports))
    signal[:, :dark] = physics.dark(celsius[:, :dark])
    bursts = physics.bursts(*later.shape) if effects.bursts and not standards else None
    if bursts is not None:
        burst, first = np.empty_like(signal), position and FeedPosition(position.state[0], position.slip[:, 0])
        unlit = np.zeros((4 * physics.ports, 1))
        tones = physics.with_bursts(unlit, frequency[0], presented[0, :, :1], first, bursts[:, :dark])
        burst[:, :dark] = physics.driven(tones, frequency[0], celsius[:, :dark]) - signal[:, :dark]
    sensed = np.full(later.shape, np.nan)
    if any(sensors.values()):
        physics.sensor.zero()
    for place, at in enumerate(frequency):
        # The repeats of one setting are over in seconds, so they share a temperature and the source's wander.
        here = dark + order[:, place]
        seen, when = presented[:, :, place, None, None], later[:, here].mean(axis=-1)
        for load, now in enumerate(settings):
            now = now._replace(frequency=at, position=position and FeedPosition(position.state, position.slip[load]))
            if isinstance(now.device, Nonlinear):
                seen = np.broadcast_to(seen, (len(seen), *when.shape, *seen.shape[4:])).copy()
                seen[0, load] = physics.operating_point(now, levels, when[load]).presented
            if isinstance(now.device, WithSensor):
                incident = np.broadcast_to(physics.on_sensor(now, levels, when[load])[..., None], here.shape)
                sensed[load, here] = physics.sensor.reported(incident, at)
        tones = physics.tones(at, levels, seen, when, position)
        signal[:, here] = physics.driven(tones, at, celsius[:, here].mean(axis=-1))[..., None, :]
        if bursts is not None:
            device = presented[0, :, place, None, None, None]
            moved = position and FeedPosition(position.state[..., None], position.slip[:, :, None])
            tones = physics.with_bursts(tones[..., None, :, :], at, device, moved, bursts[:, here])
            burst[:, here] = physics.driven(tones, at, celsius[:, here].mean(axis=-1, keepdims=True)) - signal[:, here]

    transients, instants = Transients(effects), np.add.outer(started, begun + READING_TIME)
    if transients.matter:
        falls = -np.diff(signal, axis=1, prepend=signal[:, :1])
        for row in range(dark, rows):
            if changes[row].any():
                transients.add(begun[row] - wait, transients.delay(*changes[row]), falls[:, row])
            signal[:, row] += transients.at(begun[row] + READING_TIME, effects.aperture)
    if bursts is not None:
        signal += burst
    if physics.pickup.matters:
        signal += physics.pickup.in_rows(instants, effects.aperture)
    if timed is None:
        timed = transients.matter or physics.pickup.matters or effects.bursts
    shown = climate.measured(celsius.ravel())
    return Readings(
        np.repeat(np.array(list(loads), dtype=object), rows),
        np.tile(hertz, len(loads)),
        np.tile(level, len(loads)),
        physics.digitised(physics.noisy(signal)).reshape(-1, signal.shape[-1]),
        bench.detectors.unit,
        time=EPOCH + instants.ravel() if timed else np.nan,
        temperature=np.nan if shown is None else shown,
        state=np.tile(state, len(loads)),
        sensor=10 * np.log10(np.where(sensed > 0, sensed, np.nan)).ravel() + 30,
    )


def read_two_ports(bench, loads, frequency, levels=(LEVEL,), standards=False, averages=1):
    return read_loads(bench, loads, frequency, levels, averages, standards)


def read_kit(bench, kit, frequency, levels=LEVELS, averages=1, instead=None, **pace):
    """`instead` has what is really connected under some of the names."""
    standards = dual_standards_of(kit) if bench.feed else standards_of(kit)
    sensors = {name: sensor_ports(kit, name, bool(bench.feed)) for name in standards if name not in (instead or {})}
    loads = standards | (instead or {})
    return read_loads(bench, loads, frequency, levels, averages, standards=True, sensors=sensors, **pace)


def wait(bench, seconds):
    physics_of(bench).climate.elapsed += seconds
