"""What a calibration can be given, on one six-port and on two, against the simulator's truth."""

import re
from dataclasses import replace
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest

from sixport_daq import Calibration, CalibrationRejected, Kit, calibrate, solve
from sixport_daq.core.intervals import distance_squared
from sixport_daq.sim import SimulatedBench, SimulatedDualBench, student
from sixport_daq.sim.bench import physics_of
from sixport_daq.sim.devices import chained, matrix, turned
from tests.benches import dual_standards_of, random_devices, random_two_ports, read_kit, read_loads, standards_of
from tests.benchmarks.dual import LEVELS, template
from tests.helpers import ROOT, part_of, sixport

FEW = np.array([2.3e9, 2.4e9, 2.5e9])
SOLT = template("solt", exact=True)
FOUR = ("thru", "short", "open", "load")  # one port passes over the thru


def make(ports, detector="diode", seed=1, **options):
    return (SimulatedBench, SimulatedDualBench)[ports - 1](detector=detector, seed=seed, **options)


def errors(bench, calibration, seen=lambda device: device, averages=1):
    """The RMS error of random devices' parameters, that over the stated one, and whether any point is flagged."""
    devices, frequency = (
        (random_two_ports if bench.feed else random_devices)(np.random.default_rng(0), 12),
        calibration.frequency,
    )
    sweep = solve(
        read_loads(bench, {name: seen(one) for name, one in devices.items()}, frequency, averages=averages), calibration
    )
    truth = np.concatenate([device(frequency) for device in devices.values()]).reshape(sweep.s_matrix.shape)
    error = (sweep.s_matrix - truth).mT.reshape(len(truth), -1)
    blocks = np.einsum("niaib->niab", sweep.covariance.reshape(len(truth), error.shape[1], 2, -1, 2))
    honesty = np.sqrt(distance_squared(error, blocks).mean() / 2)
    return SimpleNamespace(rms=np.sqrt(np.mean(np.abs(error) ** 2)), honesty=honesty, flagged=sweep.flag_bits.any())


def behind_moved_cables(device):
    first, second = (
        matrix(0.02j, *[0.985 * np.exp(0.04j)] * 2, 0.015),
        matrix(-0.02, *[0.99 * np.exp(-0.05j)] * 2, 0.01j),
    )

    def seen(frequency):
        if (s := device(frequency)).ndim > 1:
            return chained(first, s, turned(second))
        return first[0, 0] + first[1, 0] ** 2 * s / (1 - first[1, 1] * s)

    return seen


def drift(bench):
    physics, gains = physics_of(bench), np.array([1.03, 0.99, 1, 0.98, 0.97, 1.02, 1.01, 1])
    absorbed = physics.absorbed
    physics.absorbed = lambda *arguments: absorbed(*arguments) * gains[: 4 * physics.ports]
    if physics.feed:
        physics.feed._shift = physics.feed._shift + 0.1


def read_moved(bench, kit, frequency, **instead):
    standards = (dual_standards_of if bench.feed else standards_of)(kit)
    moved = {name: behind_moved_cables(standards[instead.get(name, name)]) for name in standards}
    return read_loads(bench, moved, frequency, LEVELS[:2], standards=True)


def test_a_refresh_follows_moved_cables_and_drifted_gains(ports, here):
    bench, few = make(ports), part_of(SOLT, *FOUR)
    earlier = calibrate(read_kit(bench, SOLT, FEW, LEVELS), SOLT, detector="diode")
    drift(bench)
    calibrate(read_moved(bench, few, FEW), SOLT, refresh=earlier).save("refreshed.cal")
    with pytest.warns(match="disagree"):
        assert errors(bench, earlier, behind_moved_cables).rms > 0.03
    after = errors(bench, Calibration.load("refreshed.cal"), behind_moved_cables)
    assert (after.rms < 0.003, 0.5 < after.honesty < 1.4, after.flagged) == (True, True, False)
    with pytest.raises(CalibrationRejected, match="too much for drift") as rejected:
        calibrate(read_moved(bench, few, FEW, short="open"), SOLT, refresh=earlier)
    assert rejected.value.suspects == ("short",)


def given_files(bench, **file):
    """The options that name each six-port's S-parameters and curves."""
    for port, part in enumerate(parts := physics_of(bench).six_ports, 1):
        one = SimpleNamespace(**vars(part), noisy=lambda signal, part=part: part.noisy(signal, part.offsets))
        one.s_matrix = lambda hertz, part=part: part.s_matrix(hertz, 1)
        with mock.patch.object(student, "physics_of", return_value=one):
            student.write_s6p(f"{port}.s6p", bench, FEW, **file)
            student.write_curves(f"{port}.csv", bench)
    named = ["1.{0}", "1=1.{0},2=2.{0}"][len(parts) - 1]
    return {"junction": named.format("s6p"), "curves": named.format("csv")}


def test_a_junction_and_curves_let_few_standards_at_one_level_do(ports, here):
    bench, kit = make(ports), part_of(SOLT, *FOUR)
    calibration = calibrate(read_kit(bench, kit, FEW, [-3]), kit, **given_files(bench, delay=50e-12))
    measured = errors(bench, calibration)
    assert (measured.rms < 0.025, 0.3 < measured.honesty < 1.4, measured.flagged) == (True, True, False)
    assert sum("as by an adapter" in note for note in calibration.notes) == ports
    calibration.save("x.cal")
    assert sixport("calibrate", "--readings", "x.cal", "-o", "again.cal").status == 0
    assert Calibration.load("again.cal").junction.pairs == pytest.approx(calibration.junction.pairs)


def test_the_junction_is_smoothed_over_frequency(ports):
    bench, frequency = make(ports, "power"), np.linspace(2.3e9, 2.5e9, 21)
    readings = read_kit(bench, SOLT, frequency, LEVELS[:2])
    smooth = errors(bench, calibrate(readings, SOLT), averages=50)
    with mock.patch("sixport_daq.calibration.fitting.smoothing._FEWEST", len(frequency) + 1):
        raw = errors(bench, calibrate(readings, SOLT), averages=50)
    assert (smooth.rms < 0.75 * raw.rms, 0.6 < smooth.honesty < 1.3, smooth.flagged) == (True, True, False)


def drawer():
    """The built-in kit with a thru, and what is really connected: its adapter has 64 ps, and its pad 104 ps."""
    kit = Kit.load(ROOT / "config" / "kits" / "drawer.toml")
    kit = replace(kit, standards=kit.standards | {"thru": SOLT.standards["thru"]})
    real = {
        "adapter": {"delay": 64e-12, "length": 0.0, "loss": 0.08},
        "pad": {"delay": 104e-12, "length": 0.0, "attenuation": 3.2},
    }
    return kit, replace(kit, lengths={name: one.model_copy(update=real[name]) for name, one in kit.lengths.items()})


def test_a_kits_lengths_are_found(ports):
    (kit, real), bench = drawer(), make(ports, effects={"standards_error": 0.01})
    calibration = calibrate(read_kit(bench, real, FEW, LEVELS), kit)
    measured, notes = errors(bench, calibration), " ".join(calibration.notes)
    assert (measured.rms < 0.02, 0.3 < measured.honesty < 1.4, measured.flagged) == (True, True, False)
    for name, picoseconds in (("adapter", 64), ("pad", 104)):
        delay, uncertainty = map(float, re.search(rf"'{name}' has a delay of (\S+) ± (\S+) ps", notes).groups())
        assert abs(delay - picoseconds) < 3 * uncertainty < 6
