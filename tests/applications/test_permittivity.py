"""Permittivity, against a full-wave probe."""

import json
from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
from scipy.special import j0

from sixport_daq import InputError, SixportWarning, Sweep, TwoPortSweep, permittivity
from sixport_daq.applications.liquids import reference
from sixport_daq.core.flags import Flag
from sixport_daq.sim import CoaxialProbe
from tests.benchmarks.permittivity import (
    FOUR,
    THREE,
    WIDE,
    Lab,
    cole_cole,
    inside,
    liquid,
    rms_share,
    six_port_trials,
    trials,
)
from tests.helpers import ROOT, sixport

ETHANOL = CoaxialProbe("ethanol").permittivity


@pytest.fixture(scope="module")
def sweeps():
    return Lab(1, diameter=3e-3, noise=3e-4).standards((*FOUR, "methanol", "ethanol"))


def pick(sweeps, *names, **renamed):
    return {name: sweeps[name] for name in names} | {name: sweeps[true] for name, true in renamed.items()}


def write(path, sweep, before=""):
    rows = (f"{f:.0f} {before}{g.real:.9f} {g.imag:.9f}\n" for f, g in zip(*sweep, strict=True))
    path.write_text("# Hz S RI R 50\n" + "".join(rows))
    return path.name


@pytest.fixture
def command(here, sweeps):
    for name, sweep in sweeps.items():
        write(here / f"{name}.s1p", sweep)
    return "permittivity", "ethanol.s1p", "--temperature", "25degC", *(f"--standard={n}={n}.s1p" for n in THREE)


@pytest.mark.parametrize("names", [THREE, FOUR])
def test_intervals_hold_the_truth_and_the_error_is_below_the_lumped_models(names):
    rows = trials(names, 24, frequency=WIDE[1::2])
    assert 0.92 <= rows["inside"].mean() <= 0.99  # so few labs scatter by 0.01
    assert rows["fit"].mean() > 0.9
    assert np.median(rows["error"] / rows["simple"]) < 0.9
    assert not rows["alarm"].any()


def test_a_six_ports_covariance_is_carried(bench, calibration):
    covered, errors, alarms = six_port_trials(bench, calibration, range(6)).T
    assert covered.mean() > 0.88
    assert np.median(errors) < 0.03
    assert not alarms.any()


def test_the_simulated_probes_capacitance_is_just_below_that_of_its_tem_mode_alone():
    gamma = CoaxialProbe("air", delay=0)(np.array([1e8]))[0]
    farads = ((1 - gamma) / (1 + gamma)).imag / (2 * np.pi * 1e8 * 50)
    x = np.arange(0.005, 200, 0.01)
    bound = 2 * np.pi * 8.854e-12 * 1.5e-3 / np.log(3.3) ** 2 * np.sum(((j0(x / 3.3) - j0(x)) / x) ** 2) * 0.01
    assert 0.9 < farads / bound < 1


@pytest.mark.parametrize("noise", [1e-4, 3e-3])
def test_noise_comes_from_the_residuals(noise):
    quiet, noisy = (Lab(2, 0, 3e-3, size) for size in (0.0, noise))
    clean, found = (permittivity(lab.sweep("ethanol", WIDE[4:]), lab.standards(THREE), 25) for lab in (quiet, noisy))
    stated = np.trace(found.budget["noise"], axis1=1, axis2=2)
    assert np.mean(np.abs(found.value - clean.value) ** 2 / stated) == pytest.approx(1, abs=0.45)


def test_an_echo_in_the_beaker_widens_the_intervals():
    lab = Lab(3, 0, 3e-3, 1e-4)
    frequency, gamma = lab.sweep("ethanol", WIDE[4:])
    echoing = frequency, gamma * (1 + 0.01 * np.exp(-2j * np.pi * frequency * 1.5e-9))
    assert inside(permittivity(echoing, lab.standards(THREE), 25), ETHANOL(frequency)).mean() > 0.9


def test_an_analyser_need_not_be_calibrated():
    lab = Lab(7, 1, 3e-3, 3e-4)
    lab.box, lab.delay = (0.2, 0.3j), 2.3e-9
    found = permittivity(lab.sweep("ethanol"), lab.standards(), 25)
    assert found.agreed
    assert rms_share(found.value, ETHANOL(WIDE)) < 0.03


def test_a_spare_standard_corrects_a_poor_short():
    lab = Lab(4, 0, 3e-3, 1e-5)
    sample, standards = lab.sweep("methanol"), lab.standards()
    standards["short"] = WIDE, standards["short"][1] * np.exp(-4j * np.pi * WIDE * 40e-12 / 50)
    three, four = (permittivity(sample, pick(standards, *names), 25) for names in (THREE, FOUR))
    assert (three.agreed, four.agreed) == (None, True)
    assert rms_share(four.value, liquid("methanol")(WIDE)) < rms_share(three.value, liquid("methanol")(WIDE)) / 2


def test_the_temperatures_uncertainty_is_carried(sweeps):
    found = permittivity(sweeps["water"], pick(sweeps, *THREE), "77 °F", temperature_uncertainty="2 degC")
    assert found.budget["temperature"][0, 0, 0] ** 0.5 == pytest.approx(2 * 0.36, rel=0.02)


@pytest.mark.parametrize(
    ("names", "renamed", "words"),
    [
        (THREE, {"acetone": "methanol"}, "is methanol, not acetone"),
        (("short", "air", "acetone"), {"water": "methanol"}, "is methanol, not water"),
        (("short", "air"), {"water": "acetone", "acetone": "water"}, "water and acetone were swapped"),
        (("water",), {"short": "air", "air": "short"}, "short and air were swapped"),
        (("short",), {"air": "water", "water": "air"}, "air and water were swapped"),
        (FOUR, {"methanol": "ethanol"}, "methanol is left out"),
    ],
)
def test_a_wrongly_named_standard_is_found(sweeps, names, renamed, words):
    with pytest.warns(SixportWarning, match=f"They agree if [^.]*{words}"):
        found = permittivity(sweeps["ethanol"], pick(sweeps, *names, **renamed), 25)
    assert found.agreed is False
    assert (found.flag_bits & Flag.DISAGREE).astype(bool).mean() > 0.9


@pytest.mark.parametrize("order", [*permutations(THREE)][1:])
def test_three_standards_in_any_wrong_order_disagree(sweeps, order):
    with pytest.warns(SixportWarning, match="disagree"):
        assert permittivity(sweeps["ethanol"], pick(sweeps, **dict(zip(THREE, order, strict=True))), 25).agreed is False


def test_a_probe_is_too_small_and_too_large_at_the_ends_of_a_wide_band():
    lab, frequency = Lab(5, 1, 3e-3, 3e-4), np.geomspace(1e6, 15e9, 60)
    with pytest.warns(SixportWarning) as caught:
        found = permittivity(lab.sweep("ethanol", frequency), lab.standards(THREE, frequency), 25)
    assert [str(one.message)[:22] for one in caught] == ["the probe is too large", "the probe is too small"]
    assert (found.flags[0], found.flags[-1]) == (("noisy",), ("outside-law",))
    assert not found.flag_bits[(frequency > 5e7) & (frequency < 5e9)].any()
    assert np.abs(found.value / ETHANOL(frequency) - 1)[found.flag_bits == 0].max() < 0.25


def test_a_liquid_outside_its_range_is_flagged():
    lab, frequency = Lab(6, 0, 1.5e-3, 1e-4), np.linspace(1e9, 7e9, 25)
    with pytest.warns(SixportWarning, match="methanol is known from 10 to 50 °C and up to 5 GHz"):
        found = permittivity(lab.sweep("ethanol", frequency), lab.standards((*THREE, "methanol"), frequency), 25)
    assert np.array_equal(found.flag_bits != 0, frequency > 5e9)


@pytest.mark.parametrize("name", ["saline-0.9%", "saline 9 g/L", "Saline:0,154M", "saline-154mM"])
def test_physiological_saline_conducts_as_it_should(name):
    value = reference(name, np.array([1e8]), 25).value[0]
    assert (value.real, -value.imag * 2 * np.pi * 1e8 * 8.854e-12) == pytest.approx((76, 1.57), rel=0.02)


def test_fits_find_the_law_or_say_why_not(sweeps):
    lab, standards, true = Lab(1, 1, 3e-3, 3e-4), pick(sweeps, *FOUR), (50, 4, 1e-10, 0.3, 0.2)
    found = permittivity(lab.sweep(cole_cole(*true)), standards, 25)
    fit = found.fit("Cole-Cole")
    assert (fit.static, fit.time * 1e10, fit.conductivity, fit.alpha) == pytest.approx((50, 1, 0.3, 0.2), rel=0.06)
    assert rms_share(fit(WIDE), cole_cole(*true)(WIDE)) < 0.02
    with pytest.warns(SixportWarning, match="Try cole-cole"):
        found.fit("debye")
    with pytest.warns(SixportWarning, match="does not fix the relaxation"):
        permittivity(sweeps["acetone"], pick(sweeps, *THREE), 25).fit()


def test_flags_and_gaps_are_carried_on(here, sweeps):
    water = Sweep.read(write(here / "water.s1p", sweeps["water"]))
    water.s_matrix[7] = np.nan
    water = replace(water, flag_bits=np.where(np.arange(len(WIDE)) == 3, Flag.SATURATED, 0))
    found = permittivity(sweeps["ethanol"], pick(sweeps, *THREE) | {"water": water}, 25)
    assert {row: names for row, names in enumerate(found.flags) if names} == {3: ("saturated",), 7: ("no-value",)}
    assert np.flatnonzero(np.isnan(found.loss_factor)).tolist() == [7]
    found.save("gap.csv")
    assert reference("gap.csv", WIDE, None).value[7] == pytest.approx(ETHANOL(WIDE)[7], rel=0.03)


def test_either_port_of_two_serves(here, sweeps):
    files = {name: write(here / f"{name}.s2p", sweep, "0.1 0 0 0 0 0 ") for name, sweep in sweeps.items()}
    found = permittivity(TwoPortSweep.read(files["ethanol"]), pick(files, *THREE), 25, port=2)
    assert rms_share(found.value, ETHANOL(WIDE)) < 0.03


def test_bad_input_is_refused(sweeps):
    sample, three = sweeps["ethanol"], pick(sweeps, *THREE)
    few = {name: (f[:6], gamma[:6]) for name, (f, gamma) in sweeps.items()}
    again = Lab(1, diameter=3e-3, noise=3e-4).sweep("air")
    for words, arguments, options in [
        ("3 to 8 standards", (sample, pick(sweeps, "short", "air"), 25), {}),
        ("air and open are too alike", (sample, pick(sweeps, "short", "air", open="air")), {}),
        ("air and water are too alike", (sample, three | {"water": again}, 25), {}),
        ("6 points are too few", (few["ethanol"], pick(few, *THREE), 25), {}),
        ("no point at 700 MHz", (sample, three | {"air": few["air"]}, 25), {}),
        ("same as the short", (sweeps["short"], three, 25), {}),
        ("depends on its temperature", (sample, three), {}),
        ("is 298 °C", (sample, three, 298), {}),
        ("Did you mean 'water'", (sample, pick(sweeps, "short", "air", watter="water"), 25), {}),
        ("needs its concentration", (sample, pick(sweeps, "short", "air", saline="water"), 25), {}),
        ("up to 1 mol/L", (sample, three | {"saline-20%": sample}, 25), {}),
        ("one port only", (sample, three, 25), {"port": 2}),
    ]:
        with pytest.raises(InputError, match=words):
            permittivity(*arguments, **options)


def test_the_command_prints_saves_and_draws(here, command):
    run = sixport(*command, "--standard", "acetone=acetone.s1p", "--fit", "debye", "-o", "e.csv", "--plot", "e.png")
    assert (run.status, run.err) == (0, "")
    assert run.out.startswith("Permittivity at 100 MHz to 5 GHz (50 points). The standards agree.")
    assert "Debye fit: εs = 24." in run.out
    assert (here / "e.png").stat().st_size > 10_000
    printed = json.loads(sixport(*command, "--json").out)
    assert printed["conductivity"][9] == pytest.approx(0.555, rel=0.03)
    assert printed["probe_diameter"] == pytest.approx(3e-3, rel=0.1)
    # The saved result serves as a standard.
    run = sixport("permittivity", "methanol.s1p", *command[2:], "--standard", "e.csv=ethanol.s1p", "--json")
    assert json.loads(run.out)["agreed"] is True


def test_the_commands_exit_status(command):
    assert sixport(*command, "--standard", "acetone=methanol.s1p").status == 1
    assert "like water=water.s1p" in sixport(*command, "--standard", "acetone.s1p").err
    assert "given twice" in sixport(*command, "--standard", "air=water.s1p").err
    assert "would be lost" in sixport(*command, "--plot", "air.s1p").err


def test_a_users_table_is_a_standard(here, sweeps):
    frequency = np.geomspace(0.1, 5, 12)
    rows = (f"{f:.4f};{e.real:.3f};{-e.imag:.3f}\n" for f, e in zip(frequency, ETHANOL(frequency * 1e9), strict=True))
    text = "Frequency (GHz);ε′;ε″\n" + "".join(rows).replace(".", ",")
    (table := here / "ethanol.csv").write_text(text, encoding="utf-8")
    found = permittivity(sweeps["methanol"], pick(sweeps, "short", "air") | {table: sweeps["ethanol"]})
    assert inside(found, liquid("methanol")(WIDE)).mean() > 0.9
    wrong = {"outside the table": text.rpartition("5,0000")[0], "relative to vacuum": text.replace("ε″", "ε″ (F/m)")}
    for words, other in wrong.items():
        table.write_text(other, encoding="utf-8")
        with pytest.raises(InputError, match=words):
            reference(str(table), WIDE, None)


def test_the_stored_sample_reads():
    frequency = np.array([1e9])
    stored = reference(str(ROOT / "tests" / "samples" / "4" / "permittivity.csv"), frequency, None)
    assert stored.value == pytest.approx(ETHANOL(frequency), rel=0.02)


@pytest.mark.parametrize(("port", "status"), [("1", 0), ("2", 2)])
def test_an_unlabelled_table_gets_one_warning(command, sweeps, port, status):
    frequency, gamma = sweeps["ethanol"]
    np.savetxt("bare.csv", np.column_stack([frequency, gamma.real, gamma.imag]), delimiter=",")
    run = sixport("permittivity", "bare.csv", *command[2:], "--port", port)
    assert (run.status, run.err.count("warning:")) == (status, 1)
    assert "Re Γ and Im Γ, after a frequency in Hz" in run.err
