"""The simulator's true power, its power sensor, and its devices that follow the level."""

import tomllib
from contextlib import closing

import numpy as np
import pytest
import pyvisa
import skrf

from sixport_daq.benches.simulated import SimulatedOperator, simulated_kit
from sixport_daq.config.simulator import Effects
from sixport_daq.sim import SimulatedBench, SimulatedDualBench
from sixport_daq.sim.bench import physics_of
from sixport_daq.sim.emulators.control import RemoteHandler
from sixport_daq.sim.emulators.lab import EmulatedLab
from sixport_daq.sim.nonlinear import Amplifier, Limiter, Rectifier
from sixport_daq.sim.sensor import SensorHead
from tests.benches import read_kit, read_loads

AT = np.array([2.4e9])
MISMATCHED = {"source_match": 0.3, "sensor_match": 0.2, "cable": 1e-9}


def make(ports, **options):
    return (SimulatedBench, SimulatedDualBench)[ports - 1](**options)


def watts(dbm):
    return 10 ** (dbm / 10 - 3)


def test_true_power_is_the_transducer_gain_of_junction_and_cable():
    gamma = 0.5 - 0.4j
    physics = physics_of(bench := SimulatedBench(dut=gamma, effects=MISMATCHED))
    ends = physics.match * np.exp(-4j * np.pi * AT * physics.match_delay)
    assert abs(ends[0]) == pytest.approx(0.3)
    network = skrf.Network(f=AT, s=physics.s_matrix(AT[0])[None], f_unit="Hz")
    for port in (5, 4, 3, 2):
        network = skrf.network.connect(network, port, skrf.Network(f=AT, s=[[[ends[port]]]], f_unit="Hz"), 0)
    s = (network ** skrf.Network(f=AT, s=physics.six_ports[0].cable[0].s_matrix(AT), f_unit="Hz")).s[0]
    wave = s[1, 0] / ((1 - s[0, 0] * ends[0]) * (1 - s[1, 1] * gamma) - s[0, 1] * s[1, 0] * ends[0] * gamma)
    incident, absorbed = watts(np.array(bench.true_power(AT, -5)))
    assert incident == pytest.approx(abs(wave) ** 2 * physics.source.watts(AT[0], np.array(-5)))
    assert absorbed == pytest.approx(incident * (1 - abs(gamma) ** 2))


def test_a_thru_passes_on_what_it_takes_in():
    bench = SimulatedDualBench(dut="thru", effects=MISMATCHED)
    incident, absorbed = watts(np.array([bench.true_power(AT, -5, state) for state in "1234"])[:, :, 0].swapaxes(0, 1))
    assert np.isnan(absorbed).sum(axis=1).tolist() == [1] * 4
    assert np.nansum(absorbed, axis=1) == pytest.approx(abs(incident[:, 0] - incident[:, 1]))
    assert np.ptp(incident[:, 1] / incident[:, 0]) > 0.5


@pytest.mark.parametrize(
    ("ports", "name", "device"),
    [(1, "limiter", Limiter()), (1, "rectifier", Rectifier()), (2, "amplifier", Amplifier())],
)
def test_a_device_is_as_the_power_that_reaches_it_makes_it(ports, name, device):
    bench = make(ports, detector="power", dut=name, effects=MISMATCHED | {"match_shift": 0.03})
    hot, incident = bench.truth(AT, level=0), bench.true_power(AT, 0).incident.ravel()[:1]
    assert hot == pytest.approx(device.driven(AT, watts(incident)), abs=1e-8)
    assert abs(hot - bench.truth(AT)).max() > 0.2

    bench.generator.tune(AT[0], 0)
    bench.generator.set_output(True)
    live, bulk = bench.detectors.read(), read_loads(bench, {name: device}, AT, (-20, 0))
    bench.connect(lambda hertz: hot)
    linear = bench.detectors.read()
    assert live == pytest.approx(linear, rel=0.01, abs=3e-8)
    if bench.feed:
        bulk = bulk[bulk.state == "1"]
    assert bulk.values[bulk.level == 0][0] == pytest.approx(linear, rel=0.01, abs=3e-8)


def test_the_limiter_limits_and_the_amplifier_compresses_where_they_say():
    strong = np.array([1.0])
    assert strong * abs(1 + Limiter(capacitance=0).driven(0 * AT, strong)) ** 2 == pytest.approx(watts(-15))
    small, large = (Amplifier().driven(AT, np.array([power]))[0, 1, 0] for power in (0, watts(-23)))
    assert 20 * np.log10(abs(small / large)) == pytest.approx(1)


def test_the_sensor_reports_incident_power_but_for_its_factor(ports):
    bench, kit = make(ports, effects=MISMATCHED | {"sensor_error": 0.5}), simulated_kit(ports == 2, sensor=True)
    readings = read_kit(bench, kit, AT, levels=(0,))
    rows = readings[np.isfinite(readings.sensor)]
    assert set(rows.load) == {"sensor"}
    assert abs(bench.truth(AT).ravel()[0]) == pytest.approx(0.2)
    true = [bench.true_power(AT, 0, state or None).incident.ravel()[0] for state in rows.state]
    assert rows.sensor == pytest.approx(true + physics_of(bench).sensor.error(AT), abs=0.005)


def test_factors_are_off_by_their_stated_uncertainty():
    errors = [SensorHead(np.random.default_rng(seed), Effects()).error(AT) for seed in range(500)]
    assert np.std(errors) == pytest.approx(simulated_kit(sensor=True).standards["sensor"].power_uncertainty, rel=0.15)


def test_the_sensor_needs_its_zero_and_its_frequency():
    physics = physics_of(bench := SimulatedBench(effects={"sensor_zero": 1e-5, "sensor_error": 0}))
    assert abs(bench.sensor.read()) > 1e-8
    bench.sensor.zero()
    bench.generator.tune(AT[0], 0)
    bench.generator.set_output(True)
    assert abs(bench.sensor.read()) < 3e-9  # it is not connected
    physics.attach(np.zeros_like, [0])
    true = watts(bench.true_power(AT, 0).incident[0])
    assert bench.sensor.read() < 0.98 * true
    bench.sensor.prepare(AT[0])
    assert bench.sensor.read() == pytest.approx(true, rel=1e-3)


def test_the_emulated_meter_reads_the_port_that_it_is_on(ports):
    bench, kit = make(ports, effects={"sensor_error": 0}), simulated_kit(ports == 2, sensor=True)
    with EmulatedLab(bench, sensor="u2000", settling=0) as lab:
        tables = tomllib.loads(lab.bench_file())
        operator = SimulatedOperator(RemoteHandler(tables["emulator"]["control"]), ports == 2)
        ends = {"read_termination": "\n", "write_termination": "\n"}
        meter = pyvisa.ResourceManager("@py").open_resource(tables["sensor"]["resource"], **ends)
        with closing(meter), operator.connecting(kit, AT, None, None) as connect:
            connect(("sensor", "load/sensor")[ports - 1])
            bench.generator.tune(AT[0], 0)
            bench.generator.set_output(True)
            meter.write("INIT:CONT OFF;:SENS:FREQ 2.4e9;:SENS:AVER:COUN 1")
            assert float(meter.query("READ?")) == pytest.approx(bench.true_power(AT, 0).incident.ravel()[-1], abs=0.01)
