"""The emulators are as strict as real instruments, and other people's clients can drive them."""

import time

import numpy as np
import pytest
import pyvisa
from pymeasure.instruments.agilent import Agilent8257D
from windfreak import SynthHD

from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.bench import physics_of
from sixport_daq.sim.emulators.generators import MODELS, EmulatedScpiGenerator
from sixport_daq.sim.emulators.lab import EmulatedLab
from sixport_daq.sim.emulators.meters import EmulatedPowerMeter, EmulatedScanner
from tests.helpers import needs_pty


def talk(instrument):
    return lambda line: instrument._answer(line, fail=False).strip()


def test_pymeasure_drives_the_generator(bench):
    with EmulatedLab(bench, "psg") as lab:
        generator = Agilent8257D(lab.tables["generator"]["resource"], visa_library="@py", read_termination="\n")
        generator.frequency, generator.power = 2.45e9, -5
        generator.enable()
        assert (generator.frequency, generator.power, generator.is_enabled) == (2.45e9, -5, True)
        assert physics_of(bench).now[:3] == (2.45e9, -5, True)
        generator.disable()
        assert not generator.is_enabled
        assert generator.check_errors() == []
        generator.adapter.close()


@needs_pty
def test_windfreak_drives_the_synthhd(bench):
    with EmulatedLab(bench, "synthhd", pty=True) as lab:
        synth = SynthHD(lab.tables["generator"]["port"])
        synth[0].frequency, synth[0].power, synth[0].enable = 2.45e9, -5.0, True
        synth[1].frequency = 1e9
        assert (synth[0].frequency, synth[0].power, synth[0].enable, synth[0].lock_status) == (2.45e9, -5, True, True)
        assert (synth.model, physics_of(bench).now[:3]) == ("SynthHD v2", (2.45e9, -5, True))
        synth.close()


def test_forms_units_joined_commands_and_the_error_queue(bench):
    say = talk(EmulatedScpiGenerator(physics_of(bench), MODELS["mxg"]))
    assert float(say(":source:frequency:cw 2.5 GHZ;CW?")) == 2.5e9
    assert [float(x) for x in say("SOUR:FREQ 1200MHz;POW -7 dBm;*OPC?;FREQ?;:POW? MAX").split(";")] == [1, 1.2e9, 19]
    for line, code in [
        ("FREQU?", -113),
        ("OUTP:STAT ON;FREQ?", -113),
        ("FREQ 1 V", -131),
        ("FREQ", -109),
        ("POW 99", -222),
    ]:
        assert say(line) == ""
        assert say("SYST:ERR?").startswith(f"{code},")
    assert say("SYST:ERR?") == '+0,"No error"'


def test_a_bad_query_gets_silence_on_the_wire(bench):
    with EmulatedLab(bench) as lab:
        address = lab.tables["generator"]["resource"]
        with pyvisa.ResourceManager("@py").open_resource(address, read_termination="\n", timeout=100) as session:
            with pytest.raises(pyvisa.VisaIOError):
                session.query("FRQ?")
            session.timeout = 10_000
            assert "Undefined header" in session.query("SYST:ERR?")


def test_meter_windows_are_not_channels_and_results_go_stale():
    bench = SimulatedBench(detector="power")
    physics_of(bench).change(frequency=2.4e9, on=True)
    say = talk(EmulatedPowerMeter(physics_of(bench), "e4419b", [0, 1], 0))
    assert say("INIT1;:SYST:ERR?").startswith("-213")
    first, second = map(float, say("INIT1:CONT OFF;:INIT2:CONT OFF;:INIT1;:INIT2;:FETC1?;:FETC2?").split(";"))
    assert first == second < 0  # dBm, and both windows on channel 1
    assert float(say("CONF2 DEF,DEF,(@2);:READ2?")) > first + 1
    assert say("SENS2:FREQ 1GHZ;:FETC2?;:SYST:ERR?").startswith("-230")
    assert say("CAL1:ZERO:AUTO ONCE;:SYST:ERR?").endswith('ZERO ERROR"')


def test_the_scanner_scans_in_rising_order(bench):
    physics_of(bench).change(frequency=2.4e9, on=True)
    say = talk(EmulatedScanner(physics_of(bench), range(4), 0))
    say("CONF:VOLT:DC 1,(@104,102);:FORM:READ:UNIT OFF")
    assert say("ROUT:SCAN?") == "#210(@102,104)"
    assert np.array(say("READ?").split(","), dtype=float) == pytest.approx(physics_of(bench).sample()[[1, 3]], rel=0.01)


def test_a_reading_before_the_source_has_settled_is_of_the_old_setting(bench):
    physics_of(bench).change(frequency=2.2e9, on=True)
    old, physics_of(bench).settling, physics_of(bench).changed = physics_of(bench).sample(), 100.0, -np.inf
    physics_of(bench).change(frequency=2.7e9)
    now = time.perf_counter()
    assert physics_of(bench).sample(now, now + 1) == pytest.approx(old, rel=0.01)
    assert physics_of(bench).sample(now + 100, now + 101) != pytest.approx(old, rel=0.1)
