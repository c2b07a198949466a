"""The dual six-port's fit and correction, against the simulator's truth."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from sixport_daq import Calibration, InputError, Kit, calibrate, solve
from sixport_daq.calibration.known.standard import Standard
from sixport_daq.core.feed import detector_waves, power_slopes
from sixport_daq.core.flags import Flag
from sixport_daq.sim.bench import SimulatedDualBench
from sixport_daq.sim.devices import matrix
from tests.benches import dual_standards_of, random_two_ports, read_kit, read_two_ports
from tests.benchmarks.dual import LEVELS, errors_of, template
from tests.helpers import SAMPLES, kit_readings, part_of, sixport

FEW = np.array([2.39e9, 2.4e9, 2.41e9])
SOLT, TRL = template("solt", exact=True), template("trl", exact=True)


def calibrated(kit, detector="power", frequency=FEW, instead=None, **options):
    bench = SimulatedDualBench(detector=detector, seed=1, **options)
    return bench, calibrate(read_kit(bench, kit, frequency, LEVELS, instead=instead), kit, detector=detector)


@cache
def by_trl():
    return calibrated(TRL, "diode")


def devices(count=8, **options):
    return random_two_ports(np.random.default_rng(0), count, **options)


def fixed(*entries):
    return {"dut": lambda frequency: np.tile(matrix(*entries), (len(frequency), 1, 1))}


def test_the_slopes_are_those_of_the_powers():
    random = np.random.default_rng(0)
    pairs, inputs, change = (0.3 * random.normal(size=(*shape, 2)) @ [1, 1j] for shape in ((8, 2), (8,), (8,)))
    after, before = (np.abs(detector_waves(pairs, inputs + sign * 1e-6 * change)) ** 2 for sign in (1, -1))
    assert (power_slopes(pairs, inputs).conj() @ change).real == pytest.approx((after - before) / 2e-6, abs=1e-8)


@pytest.mark.parametrize("method", [by_trl, lambda: calibrated(SOLT)], ids=["trl", "solt"])
def test_two_ports_come_back_within_their_uncertainty_between_the_frequencies_too(here, method):
    bench, calibration = method()
    calibration.save("x.cal")
    errors = errors_of(bench, Calibration.load("x.cal"), devices(), np.linspace(FEW[0], FEW[-1], 5))
    assert (errors.rms < 0.002, errors.inside.mean() > 0.88, errors.points.flag_bits.any()) == (True, True, False)
    assert (errors.chi2.mean() / 2 > 0.4, errors.points.reciprocal) == (True, False)


def test_exchanged_detectors_and_a_lost_reading_are_flagged():
    bench, calibration = by_trl()
    readings = read_two_ports(bench, devices(2), FEW)
    exchanged = solve(replace(readings, values=readings.values[:, [0, 1, 2, 3, 4, 5, 7, 6]]), calibration)
    readings.values[-1, 2] = np.nan
    assert (exchanged.flag_bits & Flag.DISAGREE).all()
    assert solve(readings, calibration).flags == [()] * 5 + [("saturated",)]


def test_states_that_do_not_repeat_leave_reciprocal_devices_only():
    bench, calibration = calibrated(SOLT, frequency=FEW[:1], effects={"feed_repeatability": 0.08})
    errors = errors_of(bench, calibration, devices(20, reciprocal=True), FEW[:1])
    assert "reciprocal devices only" in calibration.notes[-1]
    assert (errors.points.reciprocal, errors.rms < 0.002, errors.inside.mean() > 0.85) == (True, True, True)
    assert (errors_of(bench, calibration, fixed(0.1, 0.9, 0.1, 0.1), FEW[:1]).points.flag_bits & Flag.DISAGREE).all()


def test_a_poor_line_and_states_that_are_alike_are_named():
    kit = part_of(TRL, "thru", "reflect")
    kit.standards["line"] = Standard(kind="line", offset_delay=15e-12)
    states = {"a": (0, 0), "b": (3, 0), "c": (120, 3), "d": (240, 0), "e": (60, 5), "f": (300, 5)}
    notes = " ".join(calibrated(kit, frequency=FEW[:1], states=states)[1].notes)
    assert all(said in notes for said in ("no line is more than 20°", "'a' and 'b' are too alike", "a second line"))


def test_one_set_of_standards_can_go_on_the_ports_in_turn():
    names = ["short", "open", "load", "offset-short", "offset-open"]
    loads = ["thru", *(f"{first}/{second}" for first, second in zip(names, np.roll(names, 1), strict=True))]
    bench = SimulatedDualBench(detector="power")
    calibration = calibrate(read_two_ports(bench, dual_standards_of(SOLT, loads), FEW[:1], LEVELS, True), SOLT)
    assert errors_of(bench, calibration, devices(), FEW[:1]).rms < 0.005


@pytest.mark.parametrize(
    ("names", "states", "message"),
    [
        (("reflect", "line-1", "line-2"), 4, "needs a thru"),
        (("thru", "line-1"), 4, "too few standards"),
        (("thru", "reflect", "line-1"), 3, "fewer than 9 different loads"),
    ],
)
def test_kits_that_cannot_do_are_refused(names, states, message):
    with pytest.raises(InputError, match=message):
        calibrated(part_of(TRL, *names), frequency=FEW[:1], states=states)


def adapter(frequency):
    """Lossy, mismatched and 330 ps long."""
    passing = 0.6 * np.exp(-2j * np.pi * frequency * 330e-12)
    return matrix(0.2 + 0 * passing, passing, passing, 0.3j * passing)


def with_unknown_thru(frequency, line=False, **stated):
    standards = {name: one for name, one in SOLT.standards.items() if line or one.kind != "line"}
    kit = replace(SOLT, standards=standards | {"thru": Standard(kind="thru", uncertainty=1, **stated)})
    return calibrated(kit, frequency=frequency, instead={"thru": adapter})


def test_an_unknown_thru_is_found_from_a_rough_delay():
    frequency = np.array([2.3e9, 2.4e9, 2.5e9])
    bench, calibration = with_unknown_thru(frequency, offset_delay=300e-12)
    errors = errors_of(bench, calibration, devices(12), frequency)
    assert (errors.rms < 0.001, errors.inside.mean() > 0.88, errors.points.flag_bits.any()) == (True, True, False)
    assert calibration.standards["thru"] == pytest.approx(adapter(frequency)[:, 1, 0], abs=0.001)
    with pytest.raises(InputError, match=r"Give its `offset_delay` within about 67 ps"):
        with_unknown_thru(frequency)


@pytest.mark.parametrize(("frequency", "line"), [([2.3e9, 2.4e9, 2.5e9], False), ([2.4e9], True)], ids=["band", "line"])
def test_an_unknown_thru_that_is_half_a_turn_off_is_flagged(frequency, line):
    bench, calibration = with_unknown_thru(np.array(frequency), line, offset_delay=125e-12)
    assert (errors_of(bench, calibration, devices(1), calibration.frequency).points.flag_bits & Flag.AMBIGUOUS).all()
    assert "may have the wrong sign" in calibration.notes[0]
    assert ("shows about 330 ps" in calibration.notes[0]) != line


def test_s2p_files_define_a_thru_and_unlike_standards_on_the_two_ports(here):
    grid, text, real = np.linspace(2.3e9, 2.5e9, 11), "version = 1\n", {"thru": adapter}
    for name, (first, second) in enumerate([(-1, 1j), (1, -1j), (0, 0.1), (1j, -1), (-1j, 1)]):
        real[f"pair-{name}"] = fixed(first, 0, 0, second)["dut"]
    for name, device in real.items():
        rows = np.ascontiguousarray(device(grid).mT.reshape(-1, 4), dtype=complex).view(float)
        np.savetxt(f"{name}.s2p", np.column_stack([grid, rows]), header="Hz S RI R 50")
        kind = "thru" if name == "thru" else "data"
        text += f'[standards.{name}]\nkind = "{kind}"\nfile = "{name}.s2p"\nuncertainty = 0\n'
    (here / "kit.toml").write_text(text, encoding="utf-8")
    bench, calibration = calibrated(Kit.load("kit.toml"), frequency=FEW[1:2], instead=real)
    calibration.save("x.cal")
    again = calibrate(calibration.readings, Calibration.load("x.cal").kit)
    assert errors_of(bench, again, devices(), FEW[1:2]).rms < 0.001
    (here / "kit.toml").write_text(text.replace('kind = "thru"', 'kind = "data"'), encoding="utf-8")
    with pytest.raises(InputError, match=r'joins two ports\. Give it kind = "thru"'):
        Kit.load("kit.toml")


@pytest.mark.parametrize(
    ("names", "options", "message"),
    [
        (("thru", "line-1"), {"junction": "ring"}, "needs a short, an open or a reflect"),
        (("thru", "reflect"), {"junction": "1=ring"}, "one for both ports, or one for each"),
        (("thru", "reflect", "line-1"), {"refresh": True}, "With TRL, use --laws-from"),
        (("thru", "reflect", "line-1"), {"assume_c_zero": True}, "is for one six-port"),
    ],
)
def test_options_that_the_standards_cannot_serve_are_refused(names, options, message):
    earlier = by_trl()[1]
    readings = earlier.readings[np.isin(earlier.readings.load, names)]
    with pytest.raises(InputError, match=message):
        calibrate(readings, TRL, **{"refresh": earlier} if "refresh" in options else options)


def test_one_six_port_and_two_are_not_mixed_up(bench, kit, calibration):
    with pytest.raises(InputError, match="those of one six-port, but the calibration is for a dual"):
        solve(kit_readings(bench, kit, FEW), by_trl()[1])
    with pytest.raises(InputError, match="for each port are for a dual six-port"):
        calibrate(kit_readings(bench, kit, FEW), kit, junction={1: "ring", 2: "ring"})
    with pytest.raises(InputError, match="those of a dual six-port"):
        solve(read_two_ports(by_trl()[0], devices(1), FEW), calibration)


def test_the_sample_with_two_junctions_and_a_measured_thru_can_be_refitted(here):
    stored = Calibration.load(path := SAMPLES / "4" / "two-junctions.cal")
    assert sixport("calibrate", "--readings", path, "-o", "again.cal").status == 0
    assert Calibration.load("again.cal").junction.pairs == pytest.approx(stored.junction.pairs, abs=0.002)
    assert "add an offset short" in stored.verdict


@pytest.mark.parametrize("name", ["2/dual.cal", "4/two-junctions.cal"])
def test_the_stored_sample_still_measures_its_own_thru(name):
    stored = Calibration.load(SAMPLES / name)
    thru = solve(stored.readings[stored.readings.load == "thru"], stored)
    assert (thru.s[0], thru.flags) == (pytest.approx(np.array([[0, 1], [1, 0]]), abs=0.001), [()])
