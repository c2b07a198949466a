"""Standards behind an adapter, a cable or an attenuator whose delay and loss are only roughly known."""

import re

import numpy as np
import pytest

from sixport_daq import Calibration, InputError, Kit, calibrate
from sixport_daq.sim import SimulatedBench
from tests.benches import read_loads
from tests.helpers import BAND, LEVELS, ROOT, part_of, try_out

DRAWER = (ROOT / "config" / "kits" / "drawer.toml").read_text(encoding="utf-8")


def drawer(here, adapter="11 mm", count=7):
    (here / "kit.toml").write_text(DRAWER.replace('"11 mm"', f'"{adapter}"'), encoding="utf-8")
    kit = Kit.load("kit.toml")
    return part_of(kit, *list(kit.standards)[:count])


def read_drawer(bench, kit, frequency, delay):
    """The adapter has this `delay` and 0.12 dB, and the pad 104 ps and 3.2 dB."""
    ends = {"short": lambda f: -1 + 0 * f, "open": lambda f: np.exp(-2j * np.arctan(2 * np.pi * f * 50e-15 * 50))}
    loads = ends | {"load": np.zeros_like}
    for name, seconds, decibels in (("adapter", delay, 0.12), ("pad", 104e-12, 3.2)):
        for end, gamma in ends.items():
            loads[f"{name}-{end}"] = lambda f, g=gamma, t=seconds, d=decibels: (
                g(f) * 10 ** (-d / 10) * np.exp(-4j * np.pi * f * t)
            )
    return read_loads(bench, {name: loads[name] for name in kit.standards}, frequency, LEVELS, 2, standards=True)


@pytest.mark.parametrize(
    ("detector", "adapter", "delay", "frequency", "count"),
    [
        ("diode", "11 mm", 59e-12, BAND[8:9], 7),
        ("log", "11 mm", 46e-12, BAND[8:9], 5),
        ("diode", "20 cm", 1.09e-9, BAND[::7], 7),
    ],
)
def test_lengths_are_found(here, detector, adapter, delay, frequency, count):
    bench, kit = (
        SimulatedBench(detector=detector, seed=1, effects={"repeatability": 0.002}),
        drawer(here, adapter, count),
    )
    calibrate(read_drawer(bench, kit, frequency, delay), kit, detector=detector).save("x.cal")
    calibration = Calibration.load("x.cal")
    score = try_out(bench, calibration, loads=30)
    assert float(re.search(r"'adapter' has a delay of (\S+)", calibration.notes[0])[1]) == pytest.approx(
        1e12 * delay, abs=1
    )
    assert (score.rms < 0.015, score.honesty < 1.2, score.sweep.flag_bits.any()) == (True, True, False)
    assert calibration.kit.lengths == kit.lengths


def test_a_long_cable_at_one_frequency_leaves_the_mirror_image_open(here):
    kit = drawer(here, "20 cm", 5)
    with pytest.raises(InputError, match="mirror image"):
        calibrate(read_drawer(SimulatedBench(), kit, BAND[8:9], 0.99e-9), kit, detector="diode")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [('behind = "pad"', 'behind = "pda"', "Did you mean 'pad'"), ('"3 dB"', "3", r'line 17.*like "0\.3 dB"')],
)
def test_mistakes_in_the_kit(here, old, new, message):
    (here / "kit.toml").write_text(DRAWER.replace(old, new), encoding="utf-8")
    with pytest.raises(InputError, match=message):
        Kit.load("kit.toml")
