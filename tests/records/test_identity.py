"""Serial numbers, due dates, the operator and a calibration's age."""

import json
import warnings
from dataclasses import replace
from datetime import date, datetime

import numpy as np
import pytest

from sixport_daq import Calibration, InputError, Kit, Reflectometer, SixportWarning, calibrate, certificate, solve
from sixport_daq.calibration.known.kit import identity_of, kit_to_json
from sixport_daq.calibration.stored.calibration import record_of
from sixport_daq.files.storage import timestamp
from tests.helpers import SAMPLES, sixport
from tests.records.labs import GRID, calibrated, kit_of, kit_text, measured, meter_on, write_bench

both = pytest.mark.parametrize("ports", [1, 2])


def version_of(path):
    with np.load(path) as stored:
        return json.loads(str(stored["metadata"]))["version"]


@both
def test_a_calibration_keeps_who_measured_with_what(here, ports):
    calibrated(ports).save("a.cal")
    again = Calibration.load("a.cal")
    assert (again.settings["operator"], again.settings["temperature"]) == ("first shift", pytest.approx(23))
    assert (again.kit.standards["open"].serial, identity_of(again.kit).due) == ("SN-open", date(2999, 6, 30))
    shown = sixport("show", "a.cal").out
    for words in ("first shift", "23 °C", "serial K-0421, certificate C-118, due 2999-06-30", "serial SN-open"):
        assert words in shown
    assert version_of("a.cal") == 4


def test_the_command_line_states_them_and_a_refit_keeps_them(here):
    write_bench(lab='operator = "whoever is in"')
    grid = "--frequency", "2.4GHz", "--level", "-2", "--level", "-12"
    assert sixport("calibrate", "--bench", "bench.toml", *grid, "--temperature", "68degF", "-o", "a.cal").status == 0
    assert version_of("a.cal") == 2  # with no papers in the kit, earlier releases open it
    assert sixport("calibrate", "--readings", "a.cal", "--operator", "second shift", "-o", "b.cal").status == 0
    first, second = (json.loads(sixport("show", name, "--json").out) for name in ("a.cal", "b.cal"))
    assert (first["operator"], second["operator"]) == ("whoever is in", "second shift")
    assert second["temperature"] == pytest.approx(20)
    refused = sixport("calibrate", "--readings", "a.cal", "--temperature", "296", "-o", "c.cal")
    assert (refused.status, "296K" in refused.err) == (2, True)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ('due = "03/04/2027"', "year, month and day"),
        ("due = 2027", "year, month and day"),
        ('due = "2027-02-30"', "year, month and day"),
        ("certificate = 0x1F", "Put it in quotes"),
    ],
)
def test_an_unclear_entry_is_refused_with_its_line(line, words):
    with pytest.raises(InputError, match=rf"kit.toml, line \d+: standards.open.{line.split()[0]}: .*{words}"):
        kit_of(kit_text(open=line))


@pytest.mark.parametrize("typed", ["2999-01-31", '"2999-01-31"', "2999-01-31T08:00:00"])
def test_a_date_may_have_quotes_or_a_time(typed):
    assert kit_of(kit_text(open=f"due = {typed}")).standards["open"].due == date(2999, 1, 31)


def test_a_librevna_kit_brings_its_serial_number(here):
    standards = [{"type": "Load", "params": {"name": "load", "resistance": 50}}]
    (here / "kit.calkit").write_text(json.dumps({"Serialnumber": "L-7", "standards": standards}))
    with pytest.warns(SixportWarning, match="no uncertainties"):
        assert identity_of(Kit.load("kit.calkit")).serial == "L-7"


@both
def test_an_overdue_standard_warns_before_anything_is_measured(ports):
    kit = kit_of(kit_text(ports, open="due = 2020-03-01", check="due = 2020-04-01"))
    with warnings.catch_warnings():
        warnings.simplefilter("error", SixportWarning)
        with pytest.raises(SixportWarning, match=r"overdue when used: 'open', due for recalibration on 2020-03-01"):
            meter_on(ports).calibrate(kit, frequencies=GRID, connect=pytest.fail)
    with pytest.warns(SixportWarning, match="'check', due for recalibration on 2020-04-01"):
        result = meter_on(ports, calibrated(ports)).verify("check", kit=kit)
    assert certificate(result).cautions == ("Overdue when used: 'check', due for recalibration on 2020-04-01.",)


@pytest.mark.parametrize(("read", "late"), [("2020-03-01T23:00", False), ("2020-03-02T01:00", True)])
def test_a_due_date_is_held_against_the_day_of_the_readings(recwarn, read, late):
    readings = calibrated(1).readings
    readings = replace(readings, time=readings.time - readings.time[0] + datetime.fromisoformat(read).timestamp())
    result = calibrate(readings[readings.frequency == GRID[0]], kit_of(kit_text(top="due = 2020-03-01\n")))
    assert ["overdue when used: the kit" in str(one.message) for one in recwarn] == [True] * late
    assert bool(certificate(result).cautions) == late


def test_new_papers_do_not_make_a_fitted_standard_a_check():
    with pytest.raises(InputError, match="was in the fit"):
        meter_on(1, calibrated(1)).verify("open", kit=kit_of(kit_text(open="due = 2998-01-01")))
    assert meter_on(1, calibrated(1)).verify("open", kit=kit_of(kit_text().replace("SN-open", "another")))


def aged(ports, hours):
    record = record_of(calibrated(ports))
    back = 3600 * hours
    settings = record.settings | {"measured": timestamp(record.readings.time.max() - back)}
    readings = replace(record.readings, time=record.readings.time - back)
    return Calibration(replace(record, settings=settings, readings=readings))


@both
def test_a_calibration_older_than_the_bench_allows_warns_once(here, recwarn, ports):
    write_bench(ports, 'max_calibration_age = "8 h"')
    with Reflectometer.open("bench.toml", aged(ports, 7)) as meter:
        meter.measure(GRID[0])
        assert not recwarn
        meter.calibration = old = aged(ports, 72)
        sweep = meter.sweep(frequencies=GRID)
        meter.measure(GRID[0])
    words = "calibration was 3 days old when used, and the bench allows 8 h"
    assert [words in str(one.message) for one in recwarn] == [True]
    with pytest.warns(SixportWarning, match=words):
        solve(sweep.readings, old)
    sweep.save("dut.csv")
    assert words in certificate("dut.csv").cautions[0]
    assert not any("old" in text for text in certificate(measured(ports)[1], old).cautions)  # that bench has no limit


@pytest.mark.parametrize(
    "path", sorted(SAMPLES.glob("[123]/*.cal")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_earlier_calibrations_open_unchanged_and_get_a_certificate(here, path):
    with np.load(path) as stored:
        before = json.loads(str(stored["metadata"]))
    calibration = Calibration.load(path)
    assert (kit_to_json(calibration.kit), calibration.settings) == (before["kit"], before["settings"])
    calibration.save("again.cal")
    assert version_of("again.cal") == max(before["version"], 2)
    assert certificate(path).verdict.startswith("NOT VERIFIED: Calibration")


def test_an_earlier_kit_gains_no_key():
    assert not {"serial", "certificate", "due"} & {
        *json.dumps(kit_to_json(Kit.load(SAMPLES / "1/kit.toml"))).split('"')
    }
