"""The panel's parts that need no browser."""

from dataclasses import replace
from types import SimpleNamespace

import pytest

from sixport_daq import Reflectometer, Sweep
from sixport_daq.control import rf as waits
from sixport_daq.web import panel
from sixport_daq.web.commands import Band
from sixport_daq.web.wording import without_commands


@pytest.mark.parametrize(
    ("said", "shown"),
    [
        (
            "no reply in time at ':OUTP OFF;*OPC?'. Check `timeout`.",
            "no reply in time. Check “timeout” in the bench file.",
        ),
        ("it reports -310,\"System error\" after 'FREQ 2e9; POW?'.", "it reports “System error” (error -310)."),
        ("garbled reply '1;\\xff' to 'FREQ?'. Check the cable.", "garbled reply. Check the cable."),
        ("RF should be off, but 'OUTP?' gives '1'.", "RF should be off, but it gives '1'."),
        ("no reply in time to 'f2400.0'.", "no reply in time."),
        ("the board restarted during 'READ ads1115 4'.", "the board restarted."),
        ("the readings of 'SHORT' are flagged.", "the readings of 'SHORT' are flagged."),
    ],
)
def test_a_fault_loses_its_commands_and_nothing_else(said, shown):
    assert without_commands(f"generator at COM3: {said}") == f"generator at COM3: {shown}"


@pytest.mark.parametrize(
    "names", ["start stop", "start centre", "start span", "stop centre", "stop span", "centre span"]
)
def test_any_two_fields_give_the_band(names):
    typed = {"start": "2.3 GHz", "stop": "2.5 GHz", "centre": "2.4 GHz", "span": "200 MHz"}
    assert Band.model_validate({name: typed[name] for name in names.split()}).band() == (2.3e9, 2.5e9)


def test_a_slow_instrument_is_not_taken_for_a_hung_one(monkeypatch):
    clock, watch = SimpleNamespace(now=1.0), waits.Waits()
    monkeypatch.setattr(waits, "time", SimpleNamespace(monotonic=lambda: clock.now))

    def overdue_after(seconds):
        watch.note(True)
        clock.now += seconds
        overdue = watch.overdue(settling=0)
        watch.note(False)
        return overdue

    assert [*map(overdue_after, [0.1, 1.1, 0.1, 3, 3, 3, 3, 4.1])] == [
        False,
        True,
        False,
        True,
        True,
        False,
        False,
        True,
    ]


def test_a_full_log_counts_what_it_drops_and_names_no_calibration_of_only_some(bench, calibration, monkeypatch, here):
    monkeypatch.setattr(panel, "KEPT", 3)
    controller = SimpleNamespace()
    log = panel.History(controller)
    with Reflectometer(bench.generator, bench.detectors, calibration, level=-3) as meter:
        for count in range(1, 6):
            controller.state = {"activity": "sweeping", "sweeps": count}
            controller.finished = sweep = meter.sweep(frequencies=[2.4e9])
            if count == 5:
                assert "calibration" in log.excerpt().whole().metadata
                controller.finished = replace(sweep, metadata=sweep.metadata | {"calibration": {"identifier": "new"}})
            log.note()
    assert log.excerpt().extent == "Log full: the newest 3 readings, 2 dropped"
    log.excerpt().whole().save("log.csv")
    assert (len(saved := Sweep.read("log.csv")), "calibration" in saved.metadata) == (3, False)
