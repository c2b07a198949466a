"""What is particular to each driver."""

import sys
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from sixport_daq import InputError, InstrumentError, Reflectometer
from sixport_daq.drivers.manual import ManualGenerator, ManualSettings
from sixport_daq.drivers.scpi_generator import ScpiSettings
from sixport_daq.drivers.scpi_link import ScpiLink
from sixport_daq.loop.plan import calibration_levels
from sixport_daq.reflectometer import engine_of
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.bench import physics_of
from sixport_daq.sim.emulators.generators import MODELS, EmulatedScpiGenerator
from sixport_daq.sim.emulators.lab import EmulatedLab
from tests.benchmarks.faults import GRID, jumpy
from tests.helpers import needs_pty, open_lab, rf_is_on, running, sixport


def rows(meter, level=-3):
    with meter._rig.switching_off():
        return meter._rig.read("dut", 2.4e9, level)


def test_a_new_model_needs_only_its_spelling(bench, calibration, here):
    model = replace(MODELS["mxg"], identity="Acme,RF1,1,1", level_header="LEVel")
    with EmulatedLab(bench) as lab:
        resource = lab._resource(EmulatedScpiGenerator(physics_of(bench), model))
        lab.tables["generator"] |= {"resource": resource, "timeout": "0.3 s"}
        (here / "bench.toml").write_text(lab.bench_file())
        with (
            Reflectometer.open("bench.toml", calibration) as meter,
            pytest.raises(InstrumentError, match=r"RF1.*POW.*-113"),
        ):
            meter.measure("2.4 GHz")
        assert not rf_is_on(bench)
        (here / "bench.toml").write_text(
            lab.bench_file() + '[generator.commands]\nlevel = "LEV {dbm}"\nlevel_query = "LEV?"'
        )
        with Reflectometer.open("bench.toml", calibration) as meter:
            assert meter.measure("2.4 GHz").gamma == pytest.approx(bench.truth(2.4e9)[0], abs=0.003)


def test_a_status_register_that_the_model_lacks_is_done_without(bench):
    with EmulatedLab(bench, "hp-8648") as lab:
        lab.tables["generator"] |= {"dialect": "keysight", "timeout": "0.5 s"}
        with open_lab(lab) as meter:
            lab.generator.unlevelled = True
            assert meter.generator.level_range == (-136, 13)
            assert rows(meter)[0].flags == 8


@pytest.mark.parametrize("generator", ["mxg", "siglent", "rigol", "hp-8648", "n9310a", "synthhd"])
def test_each_generators_range_is_known_before_rf_goes_on(bench, kit, generator):
    with EmulatedLab(bench, generator) as lab, open_lab(lab) as meter:
        changed = physics_of(bench).changed
        with pytest.raises(InputError, match="16 GHz is outside the range"):
            meter.calibrate(kit, frequencies=[2.4e9, 16e9])
        assert physics_of(bench).changed == changed


@pytest.mark.parametrize("generator", ["mxg", "synthhd"])
@pytest.mark.parametrize("flag", ["unlocked", "unlevelled"])
def test_the_generators_own_status_flags_the_point(bench, calibration, generator, flag):
    with EmulatedLab(bench, generator) as lab, open_lab(lab, calibration) as meter:
        setattr(lab.generator, flag, True)
        assert meter.measure("2.4 GHz").flags == (flag,)


@pytest.mark.parametrize("reader", ["n1914a", "nrp"])
def test_negative_watts_are_data_and_an_overload_is_not(reader):
    bench = SimulatedBench(detector="power")
    with EmulatedLab(bench, "smb", reader) as lab:
        lab.tables["generator"]["max_level"] = "30 dBm"
        with open_lab(lab) as meter:
            dark = np.array([row.values for row in meter._rig.dark("dut", 2.4e9)])
            [overloaded] = rows(meter, 25)
    assert -2e-8 < dark.min() < 0 < dark.max() < 2e-8
    assert np.isnan(overloaded.values[1])
    assert overloaded.values[3] > 0
    assert overloaded.flags == 1


def test_a_preset_meter_cannot_pass_dbm_for_watts():
    with EmulatedLab(SimulatedBench(detector="power"), reader="u2000") as lab, open_lab(lab) as meter:
        lab.readers[2]._units[1] = "DBM"
        with pytest.warns(match="no longer W"):
            assert 0 < rows(meter)[0].values[2] < 1e-3


def test_scanner_inputs_listed_in_any_order(bench):
    with EmulatedLab(bench, reader="scanner") as lab:
        lab.tables["detectors"] |= {"inputs": [104, 101, 103, 102], "channels": ["D6", "D3", "D5", "D4"]}
        with open_lab(lab) as meter:
            [row] = rows(meter)
    physics_of(bench).change(on=True)
    assert row.values == pytest.approx(physics_of(bench).sample(), rel=0.005)


@needs_pty
@pytest.mark.parametrize("query", ["*IDN?", "*OPC?", "FREQ?"])
def test_a_late_reply_on_a_serial_line_is_not_taken_for_the_next(bench, query):
    with EmulatedLab(bench) as lab:
        settings = ScpiSettings(
            driver="scpi", resource=lab._resource(lab.generator, pty=True), timeout=1, visa_library="@py"
        )
        with closing(ScpiLink("generator", settings.resource, settings)) as link:
            link.open()
            lab.generator.lateness = 1.3
            lab.generator.inject("late")
            with pytest.raises(InstrumentError, match="no reply in time"):
                link.ask(query)
            assert float(link.ask("POW?")[0]) == -110


def test_no_streamed_line_from_before_the_source_settled_is_used(calibration):
    bench = SimulatedBench(dut=jumpy)
    with EmulatedLab(bench, reader="text-stream", settling=0.03, conversion=0.05) as lab:
        lab.tables["detectors"] |= {"lines": 1, "latency": "0 s"}
        lab.readers[0].lateness = 0.5
        with open_lab(lab, calibration) as meter:
            lab.readers[0].inject("late", after=25)
            sweep = meter.sweep(frequencies=GRID)
    assert lab.readers[0].faults_made == 1
    assert np.abs(sweep.gamma - jumpy(GRID)).max() < 0.006


def test_the_adc_is_waited_for_while_it_boots(bench):
    with EmulatedLab(bench) as lab:
        lab.readers[0].boot_time = 0.6
        lab.readers[0].inject("reset")
        with open_lab(lab) as meter:
            assert rows(meter)[0].values[1] > 0.05


@needs_pty
@pytest.mark.parametrize("reader", ["serial-adc", "scanner"])
def test_a_second_process_cannot_share_the_serial_port(bench, here, reader):
    with EmulatedLab(bench, reader=reader, pty=True) as lab, open_lab(lab):
        (here / "bench.toml").write_text(lab.bench_file())
        with running("check") as second:
            errors = second.communicate(timeout=100)[1]
    assert second.returncode == 3
    assert "exclusively lock" in errors
    assert ("Another program has the port open" in errors) == (reader == "serial-adc")


def test_a_missing_port_and_a_mistyped_resource_are_named(bench, here):
    with EmulatedLab(bench) as lab:
        lab.tables["detectors"]["port"] = str(here / "no-such-port")
        with pytest.raises(InstrumentError, match=r"serial ADC at .*no-such-port.*Ports found"):
            open_lab(lab)
        lab.tables["generator"]["resource"] = "localhost"
        (here / "bench.toml").write_text(lab.bench_file())
        run = sixport("check")
    assert run.status == 2
    assert "'localhost' is no VISA resource" in run.err


def test_a_fixed_source_asks_nothing_to_measure_and_has_one_frequency(bench, calibration, monkeypatch):
    monkeypatch.setattr(sys, "stdin", None)
    physics_of(bench).change(frequency=2.4e9, on=True)
    source = ManualGenerator(ManualSettings(driver="manual", frequency=2.4e9, level=-3))
    with pytest.warns(match="still on"), Reflectometer(source, bench.detectors, calibration, level=-3) as meter:
        assert meter.measure("2400 MHz").gamma == pytest.approx(bench.truth(2.4e9)[0], abs=0.003)
        points = [meter.measure(), *meter.sweep(), *meter.iter_sweep(), *meter.monitor(count=1)]
        assert [point.frequency for point in points] == [2.4e9] * 4
        with pytest.raises(InputError, match=r"fixed at 2.4 GHz, not 9 GHz"):
            meter.measure("9 GHz")
        meter.level = -6
        with pytest.raises(InputError, match=r"fixed at -3 dBm.*fixed_level = false"):
            meter.measure()


def test_a_fixed_source_is_asked_for_level_steps_only_if_it_can_make_them(bench):
    def levels(**keys):
        source = ManualGenerator(ManualSettings(driver="manual", level=-3, **keys))
        with Reflectometer(source, bench.detectors, level=-3) as meter:
            return set(calibration_levels(engine_of(meter).rig, -3))

    assert levels(frequency=2.4e9) == levels(fixed_level=True) == {-3}
    assert len(levels(frequency=2.4e9, fixed_level=False)) == len(levels()) > 1
