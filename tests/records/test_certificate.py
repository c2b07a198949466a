"""What a certificate says, for one port and two. All benches are simulated."""

import hashlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from sixport_daq import InputError, Sweep, certificate, solve
from sixport_daq.core.flags import Flag
from sixport_daq.core.intervals import ellipse
from sixport_daq.core.results import parameter
from sixport_daq.records.contents import read_certificate
from sixport_daq.records.tables import errors, requirements, values
from sixport_daq.results.verification import known_of
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.emulators.lab import EmulatedLab
from tests.helpers import SAMPLES, open_lab, sixport
from tests.records.labs import GRID, calibrated, measured, meter_on, write_bench

both = pytest.mark.parametrize("ports", [1, 2])


def stored(*parts, **options):
    certificate(*parts, **options).save("made.json")
    return read_certificate("made.json")


def limits(rule, top=""):
    Path("limits.toml").write_text(f'{top}\n[[limit]]\nstart = "2.42 GHz"\nstop = "2.46 GHz"\n{rule}')
    return "limits.toml"


def spoilt(ports, **changes):
    result = measured(ports)[0]
    return known_of(result).judge(replace(result.sweep, **changes))


@both
def test_from_a_verification_to_a_device_on_the_command_line(here, ports):
    bench = write_bench(ports, 'name = "Bench 2"\noperator = "whoever is in"')
    assert sixport("verify", "check", *bench, "--temperature", "24degC", "-o", "check.json").status == 0
    assert sixport("sweep", *bench, "--points", "11", "-o", "dut.csv").status == 0
    more = "--limits", limits('min_return_loss = "5 dB"'), "--serial", "A-17", "--operator", "second shift"
    run = sixport("report", "check.json", "dut.csv", *more, "-o", "dut.json")
    assert (run.status, run.out) == (0, "PASS: 'A-17' meets its limits\nThe bench is simulated.\n")
    said = read_certificate("dut.json")
    check, device, calibration = said.verifications[0], said.device, said.calibration
    assert (said.kind, said.lab, calibration.ports, check.device.serial) == ("device", "Bench 2", ports, "SN-check")
    operators = [one.conditions.operator for one in (calibration, check, device)]
    assert operators == ["first shift", "whoever is in", "second shift"]
    assert (check.conditions.temperature, device.conditions.temperature) == (24, None)
    assert {(one.certificate, str(one.due)) for one in calibration.standards} == {("C-118", "2999-06-30")}
    files = "check.json", "dut.csv", "limits.toml", "bench.cal", "bench.toml"
    sums = {name: hashlib.sha256(Path(name).read_bytes()).hexdigest() for name in files}
    assert {one.file: one.sha256 for one in said.inputs} == sums
    from_readings = stored("dut.csv.readings.csv", "bench.cal").device
    assert from_readings.points().s_matrix == pytest.approx(device.points().s_matrix, abs=1e-8)
    assert "noise" in from_readings.budget[0].parts


@both
def test_the_record_holds_the_verification_itself(here, ports):
    result = measured(ports)[0]
    (check,) = stored(result).verifications
    assert check.points().s_matrix == pytest.approx(result.sweep.s_matrix, abs=0)
    assert check.errors()[:, ports - 1] == pytest.approx(result.normalised_error.reshape(3, ports, ports)[:, -1, 0])
    assert stored(calibrated(ports), "made.json", result).kind == "calibration"


@both
def test_the_budget_adds_up_to_the_long_axis_of_the_ellipse(here, ports):
    sweep = measured(ports)[1]
    device = stored(sweep).device
    own = parameter(sweep, "S21")
    reach = np.abs(ellipse(0 * own.gamma, own.covariance, corners=720)).max(axis=1)
    (largest,) = (one for one in device.budget if one.point == "largest" and one.parameter in ("Γ", "S21"))
    assert (largest.expanded, largest.frequency) == (pytest.approx(reach.max(), 1e-4), own.frequency[reach.argmax()])
    assert 2.448 * np.linalg.norm([*largest.parts.values()]) == pytest.approx(largest.expanded)
    first = next(row for row in values(device, 2.448)[1] if ports == 1 or row[0] == "S21")
    assert float(first[ports + 1]) == pytest.approx(reach[0], rel=0.15)


@both
def test_a_failed_verification_fails_all_that_rests_on_it(here, ports):
    s = measured(ports)[0].sweep.s_matrix.copy()
    s[1, -1, 0] += 0.1
    said = stored(failed := spoilt(ports, s_matrix=s), measured(ports)[0])
    assert (said.passed, said.verdict[:4]) == (False, "FAIL")
    assert [row[-1] for row in errors(said.verifications[0])[1]] == ["PASS", "FAIL", "PASS"]
    assert sixport("report", "made.json", "-o", "again.json").status == 1
    assert read_certificate("again.json") == said
    device = certificate(measured(ports)[1], failed, limits=limits('min_return_loss = "1 dB"'))
    assert (device.passed, device.verdict[:9]) == (False, "NOT VALID")


def test_a_point_with_no_value_is_kept_and_shown(here):
    s = measured(1)[0].sweep.s_matrix * np.array([1, 1, np.nan])[:, None, None]
    result = spoilt(1, s_matrix=s, flag_bits=np.array([0, 0, Flag.NO_VALUE]))
    said = stored(result)
    assert said.cautions == ["The readings of 'check' are flagged (no-value) at 2.5 GHz."]
    assert errors(said.verifications[0])[1][-1][1::5] == ["no value", "FAIL (no-value)"]
    certificate(result.sweep, result).save("page.html")
    assert "FAIL (no-value)" in Path("page.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("margin", "top", "verdict", "outcome"),
    [
        (1, "", "PASS", "PASS"),
        (1e-3, "", "MARGINAL PASS", "MARGINAL"),
        (1e-3, "guard_band = true", "FAIL", "FAIL"),
        (-1, "", "FAIL", "FAIL"),
    ],
)
@both
def test_a_device_is_judged_by_the_rule_that_is_printed(here, ports, margin, top, verdict, outcome):
    sweep = measured(ports)[1]
    loss = parameter(sweep, "S21").return_loss[2:7]
    key, worst, sign = ("min_return_loss", loss.min(), -1) if ports == 1 else ("max_insertion_loss", loss.max(), 1)
    said = stored(sweep, limits=limits(f'{key} = "{max(worst + sign * margin, 0)} dB"\nmax_vswr = 50', top))
    rows = {row[0].split()[-3].lower(): row for row in requirements(said.device)[1] if "dB" in row[0]}
    assert (said.verdict.partition(":")[0], [row[-1] for row in rows.values()]) == (verdict, [outcome])
    by_key = {one.key: one for one in said.device.requirements}
    assert (by_key[key].value, by_key["max_vswr"].outcome) == (pytest.approx(worst), "pass")
    assert said.decision_rules[0].startswith("Guarded" if top else "Simple")


def test_what_was_not_judged_does_not_pass(here):
    assert [certificate(one).passed for one in (calibrated(1), measured(1)[1])] == [None, None]
    assert not certificate(calibrated(1))
    Path("other.s1p").write_text("# GHz S RI R 50\n2.4 0.1 0\n2.5 0.2 0\n")
    other = certificate("other.s1p")
    assert (other.simulated, other.cautions[0]) == (False, "The results of 'other' state no uncertainty.")
    other.save("other.html")
    assert "SIMULATED" not in Path("other.html").read_text(encoding="utf-8")


def test_it_warns_of_another_band_and_other_instruments():
    result, sweep = measured(1)
    moved = sweep.metadata | {"bench": sweep.metadata["bench"] | {"generator": "another"}}
    assert certificate(replace(sweep, metadata=moved), known_of(result).judge(result.sweep[:2])).cautions == (
        "'dut' was not measured with the calibration's generator.",
        "The calibration was not verified at 2.46 GHz to 2.5 GHz.",
    )


def test_an_emulated_bench_is_known_though_its_instruments_have_real_names(here, recwarn):
    with EmulatedLab(SimulatedBench()) as lab, open_lab(lab, calibrated(1)) as meter:
        sweep = meter.sweep(frequencies=GRID[:1])
    metadata = {key: value for key, value in sweep.metadata.items() if key != "calibration"}
    replace(sweep, metadata=metadata).save("dut.s1p")
    assert "simulated" not in metadata["bench"]["generator"]
    assert certificate("dut.s1p").simulated
    del metadata["lab"]
    assert not certificate(replace(sweep, metadata=metadata)).simulated


def test_a_simulated_calibration_marks_results_of_any_readings():
    assert certificate(solve(replace(measured(1)[1].readings, metadata={}), calibrated(1))).simulated


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["dut.csv", SAMPLES / "4/verification.json"], "do not rest on one calibration"),
        (["bench.cal", SAMPLES / "2/calibration.cal"], "do not rest on one calibration"),
        (["dut.csv", "dut.csv"], "at most one device"),
        (["bench.cal", "--serial", "1"], "are a device's"),
        (["bench.cal", "--operator", "x"], "keep the operator"),
        (["dut.csv", "--load", "other"], "no results for the load"),
        (["none.cal"], "cannot read it"),
    ],
)
def test_what_does_not_belong_together_is_refused(here, arguments, words):
    write_bench()
    measured(1)[1].save("dut.csv")
    run = sixport("report", *arguments, "-o", "x.json")
    assert (run.status, words in run.err, Path("x.json").exists()) == (2, True, False)


def test_a_bad_name_is_refused_before_measuring_and_no_input_is_lost(here):
    bench = write_bench()
    for more, words in ((["-o", "x.pdf"], "print the page"), (["--operator", "x"], "no -o")):
        run = sixport("verify", "check", *bench, *more)
        assert (run.status, run.out, words in run.err) == (2, "", True)
    stored(measured(1)[0])
    assert "would be lost" in sixport("report", "made.json", "bench.cal", "-o", "made.json").err
    with pytest.raises(InputError, match="not of Point"):
        certificate(meter_on(1, calibrated(1)).measure(GRID[0]))
    with pytest.raises(InputError, match="no points"):
        certificate(Sweep.from_points(measured(1)[1])[:0])
