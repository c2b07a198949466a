"""A 75 Ω bench and a WR-90 bench. What is connected comes from scikit-rf's media, and none of it from a kit."""

import numpy as np
import skrf
from skrf.media import DefinedGammaZ0, RectangularWaveguide

from sixport_daq.sim import SimulatedBench
from tests.helpers import take_readings

LIGHT = 299_792_458.0
X_BAND = np.linspace(8.6e9, 12e9, 18)
KIT_75 = """z0 = "75 ohm"
[standards]
short = { kind = "short", offset_delay = "20 ps", uncertainty = 0.001 }
open = { kind = "open", offset_delay = "20 ps", c0 = "60 fF", uncertainty = 0.001 }
load = { kind = "load", uncertainty = 0.001 }
offset-short = { kind = "short", offset_delay = "70 ps", uncertainty = 0.001 }
offset-open = { kind = "open", offset_delay = "75 ps", c0 = "60 fF", uncertainty = 0.001 }
mismatch = { kind = "load", resistance = "30 ohm", offset_delay = "40 ps", uncertainty = 0.001 }
"""


def cable(frequency, ohms=75, velocity_factor=1.0):
    gamma = 2j * np.pi * np.asarray(frequency) / (velocity_factor * LIGHT)
    return DefinedGammaZ0(skrf.Frequency.from_f(frequency, unit="Hz"), z0=ohms, gamma=gamma)


def wr90(frequency, rho=1.7e-8):
    """Of copper. Its networks refer to its wave impedance."""
    return RectangularWaveguide(skrf.Frequency.from_f(frequency, unit="Hz"), a=22.86e-3, b=10.16e-3, rho=rho)


def standards_75(frequency):
    line = cable(frequency)

    def behind(picoseconds, end):
        return line.line(picoseconds * 1e-12 * LIGHT, "m") ** end

    fringing = line.shunt_capacitor(60e-15) ** line.open()
    shorts = {"short": behind(20, line.short()), "offset-short": behind(70, line.short())}
    opens = {"open": behind(20, fringing), "offset-open": behind(75, fringing)}
    return shorts | opens | {"load": line.match(), "mismatch": behind(40, line.resistor(30) ** line.short())}


def standards_wr90(frequency):
    """Those of the built-in kit."""
    guide = wr90(frequency)
    shorts = {f"short-{mm}mm": guide.delay_short(mm, "mm") for mm in (3, 6, 9, 12)}
    return shorts | {"flush-short": guide.short(), "load": guide.match()}


def in_50_ohm(network):
    network = network.copy()
    network.renormalize(50)
    return network.s


def read_75(networks, frequency, seed=0, detector="diode", **options):
    """A 50 Ω junction, with a bare step to 75 Ω."""
    loads = {name: in_50_ohm(one)[:, 0, 0] for name, one in networks.items()}
    return take_readings(SimulatedBench(seed=seed, detector=detector), loads, frequency, **options)


def read_wr90(networks, frequency, seed=0, detector="diode", lead=0.15, **options):
    """A junction, 10 cm of cable, a matched transition, and `lead` metres of guide."""
    way = wr90(frequency).line(lead, "m").s[:, 1, 0] * cable(frequency, 50, 0.7).line(0.1, "m").s[:, 1, 0]
    loads = {name: way**2 * one.s[:, 0, 0] for name, one in networks.items()}
    return take_readings(SimulatedBench("engen@10.3GHz", detector, seed=seed), loads, frequency, **options)
