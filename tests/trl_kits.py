"""TRL kits cut from a printed board, worked out from the lines' R, L, G and C, and what scikit-rf makes of them."""

from dataclasses import dataclass, field

import numpy as np

from sixport_daq import Kit, calibrate
from sixport_daq.calibration.known.standard import Standard
from sixport_daq.core.units import LIGHT_SPEED
from sixport_daq.sim.devices import chained, matrix, turned
from tests.benches import read_two_ports

LEVELS = (-2, -6, -12, -18)


def two_port(a, b, c, d):
    """S in 50 Ω, from a reciprocal chain matrix."""
    b, c = b / 50, c * 50
    return matrix(a + b - c - d, 2, 2, d + b - c - a) / (a + b + c + d)[:, None, None]


@dataclass
class Board:
    """A thru of `delays[0]` seconds, lines of the others, and a short. Errors are by name, and relative."""

    delays: tuple = (0.0, 60e-12, 130e-12)
    ohms: float = 50.0
    dielectric: float = 0.012  # tan δ, as much of it as the field sees
    conductor: float = 0.004  # R / ωL at 2.4 GHz
    impedance_errors: dict = field(default_factory=dict)
    delay_errors: dict = field(default_factory=dict)
    launches: dict = field(default_factory=dict)  # for either end, the henries in series and the farads across
    short_delay: float = 2e-12  # one way

    @property
    def names(self):
        return ["thru", *(f"line-{n}" for n in range(1, len(self.delays)))]

    def medium(self, frequency):
        """The impedance, and the propagation constant for each second of delay."""
        series, shunt = 1j + self.conductor * np.sqrt(2.4e9 / frequency), 1j + self.dielectric
        return self.ohms * np.sqrt(series / shunt), 2 * np.pi * frequency * np.sqrt(series) * np.sqrt(shunt)

    def line(self, delay, frequency, name=""):
        z, gamma = self.medium(frequency)
        z, angle = z * (1 + self.impedance_errors.get(name, 0)), gamma * delay * (1 + self.delay_errors.get(name, 0))
        return two_port(np.cosh(angle), z * np.sinh(angle), np.sinh(angle) / z, np.cosh(angle))

    def standards(self):
        def built(name, delay):
            def s(frequency):
                one, short = np.ones(len(frequency)), -np.exp(-4j * np.pi * frequency * self.short_delay)
                inside = matrix(short, 0, 0, short) if delay is None else self.line(delay, frequency, name)
                parasitics = 2j * np.pi * np.multiply.outer(self.launches.get(name, np.zeros((2, 2))), frequency)
                first, second = (two_port(1 + z * y, z, y, one) for z, y in parasitics)
                return chained(first, inside, turned(second))

            return s

        return {
            name: built(name, delay) for name, delay in [*zip(self.names, self.delays, strict=True), ("short", None)]
        }

    def kit(self, delays=None, **impedance):
        """As a user would state it. `impedance` has the keys for the lines."""
        thru, *lines = delays or self.delays
        standards = {"thru": Standard(kind="thru", offset_delay=thru, uncertainty=0)}
        for name, delay in zip(self.names[1:], lines, strict=True):
            standards[name] = Standard(kind="line", offset_delay=delay, **impedance)
        return Kit(standards | {"short": Standard(kind="reflect", like="short")})

    def calibrated(self, bench, frequency, kit=None, detector="power"):
        readings = read_two_ports(bench, self.standards(), frequency, LEVELS, standards=True)
        return calibrate(readings, kit or self.kit(), detector=detector)


def in_impedance(s, old, new):
    step = np.reshape((old - new) / (old + new), (-1, 1, 1))
    return (s + step * np.eye(2)) @ np.linalg.inv(np.eye(2) + step * s)


def by_scikit_rf(board, delays, devices, frequency):
    """Its multiline TRL on a perfect analyser, with lengths in proportion to `delays`. In the lines' impedance."""
    import skrf

    def seen(s):
        box = matrix(0.1 + 0 * frequency, 0.9j, 0.9j, 0.05 - 0.1j)
        return skrf.Network(frequency=skrf.Frequency.from_f(frequency, unit="Hz"), s=chained(box, s(frequency), box))

    *lines, short = map(seen, board.standards().values())
    none = 0 * short.s11
    method = skrf.calibration.TUGMultilineTRL(
        lines, [LIGHT_SPEED * delay for delay in delays], 1, [short], [-1], switch_terms=(none, none)
    )
    return np.concatenate([method.apply_cal(seen(device)).s for device in devices.values()])
