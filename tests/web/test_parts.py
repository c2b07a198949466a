"""The panel's parts that need no browser."""

from dataclasses import replace
from types import SimpleNamespace

import pytest

from sixport_daq import InstrumentError, Reflectometer, Sweep
from sixport_daq.control import rf as waits
from sixport_daq.core.messages import Message, Wire
from sixport_daq.loop.connection import RF_STILL_ON, RfStillOn
from sixport_daq.web import panel
from sixport_daq.web.commands import Band
from sixport_daq.web.wording import notices_beside, without_commands


def error(*parts):
    return InstrumentError(Message("generator at COM3: ", *parts))


@pytest.mark.parametrize(
    ("said", "shown"),
    [
        (
            ["no reply in time", Wire(" at ':OUTP OFF;*OPC?'"), ". Check `timeout`."],
            "no reply in time. Check “timeout” in the bench file.",
        ),
        (["RF should be off, but ", Wire("'OUTP?'", "it"), " gives '1'."], "RF should be off, but it gives '1'."),
        (["the readings at 'SHORT?' are flagged."], "the readings at 'SHORT?' are flagged."),
    ],
)
def test_a_fault_loses_its_commands_and_nothing_else(said, shown):
    assert without_commands(str(error(*said))) == f"generator at COM3: {shown}"


def test_a_cause_is_told_once_and_the_warning_of_rf_first():
    first, last, off = (error("no reply", Wire(f" to {command!r}"), ".") for command in ("FREQ?", "*IDN?", "OUTP OFF"))
    fault, other = Message(first, "\nThen: ", last), error("garbled reply.")
    assert without_commands(fault) == "generator at COM3: no reply."
    assert without_commands(Message(first, "\nThen: ", other)) == f"generator at COM3: no reply.\nThen: {other}"
    notices = ["|Γ| is 3", Message("recovered: ", first), RfStillOn(RF_STILL_ON, " ", off)]
    assert notices_beside(fault, notices) == [RF_STILL_ON, "|Γ| is 3"]
    assert notices_beside(None, notices)[0] == f"{RF_STILL_ON} generator at COM3: no reply."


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
