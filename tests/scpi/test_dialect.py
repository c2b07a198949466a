"""Scripts and drivers that were written for network analysers, through pyvisa."""

import numpy as np
import pytest
import skrf
from skrf.vi.vna import ValuesFormat
from skrf.vi.vna.keysight import FieldFox

from sixport_daq.core.intervals import distance_squared
from sixport_daq.sim import SimulatedDualBench
from tests.control.dual import NODES, dual_bench_file, dual_calibration
from tests.helpers import wait_for

pytestmark = pytest.mark.filterwarnings("ignore::sixport_daq.SixportWarning")
FINE = '+0,"No error"'


def error_code(vna):
    return int(vna.query("SYST:ERR?").split(",")[0])


def gamma(vna):
    return np.array(vna.query_ascii_values("CALC1:DATA? SDATA")).view(complex)


def test_an_analysers_script_gets_the_truth_within_the_uncertainty(served, vna):
    assert vna.query("*IDN?").startswith("sixport-daq,")
    for command in (
        *("*RST", "*CLS", "CALC1:PAR:DEL:ALL", "CALC1:PAR:DEF:EXT 'my;trace',S11", "DISP:WIND1:STAT ON"),
        *("DISP:WIND1:TRAC1:FEED 'my;trace'", "CALC1:PAR:SEL 'my;trace'", "SENS1:BWID 1 kHz", "SENS1:SWE:TYPE LIN"),
        *("SENS1:FREQ:STAR 2.3 GHz", "SENS1:FREQ:STOP 2.6e9", "SENS1:SWE:POIN 61", "SOUR1:POW -4 dBm"),
        *("INIT1:CONT OFF", "FORM:DATA ASC,0", "INIT1:IMM"),
    ):
        vna.write(command)
    assert vna.query("*OPC?") == "1"
    frequency, measured = np.array(vna.query_ascii_values("SENS1:FREQ:DATA?")), gamma(vna)
    xx, xy, yy = np.reshape(vna.query_ascii_values("CALC:DATA:COV?"), (-1, 3)).T
    chi2 = distance_squared(measured - served.bench.truth(frequency), np.array([[xx, xy], [xy, yy]]).T)
    assert frequency.tolist() == np.linspace(2.3e9, 2.6e9, 61).tolist()
    assert (chi2 < 5.99).mean() > 0.9 and chi2.mean() > 0.1
    assert vna.query_ascii_values("CALC:DATA:UNC?") == pytest.approx(np.sqrt(xx + yy))
    assert (vna.query("SYST:ERR?"), served.controller.state["settings"]["level"]) == (FINE, -4)


def test_scikit_rfs_fieldfox_driver_measures_a_network(served):
    analyser = FieldFox(served.address)
    analyser.timeout = 60_000
    analyser.frequency = skrf.Frequency(2.35, 2.45, 5, "GHz")
    text = analyser.get_snp_network(ports=(1,))
    analyser.query_format = ValuesFormat.BINARY_64
    analyser.write("FORM:BORD SWAP")
    binary = analyser.get_snp_network(ports=(1,))
    analyser.check_errors()
    analyser._resource.close()
    for network in (text, binary):
        assert network.s[:, 0, 0] == pytest.approx(served.bench.truth(network.f), abs=0.004)


def test_binary_and_formatted_data_are_the_same_sweep(vna):
    vna.write("SWE:POIN 5;:INIT")
    measured = gamma(vna)
    assert vna.query_ascii_values("CALC:DATA? FDATA") == pytest.approx(20 * np.log10(abs(measured)))
    phase = np.reshape(vna.query_ascii_values("CALC:FORM PHAS;DATA:FDAT?"), (5, 2))
    assert phase == pytest.approx(np.column_stack([np.angle(measured, deg=True), np.zeros(5)]))
    for setting, kind, big in [("FORM REAL,32", "f", True), ("FORM:DATA REAL;BORD SWAP", "d", False)]:
        values = vna.query_binary_values(f"{setting};:CALC:DATA:SDAT?", kind, big)
        assert np.array(values).view(complex) == pytest.approx(measured, abs=1e-7)


def test_forms_units_joined_commands_and_coupled_settings(vna):
    for commands, start, stop in [
        ("sense1:frequency:start 2300MHZ;stop 2.5ghz", 2.3, 2.5),
        (":FREQ:STAR 2.6E+09", 2.6, 2.6),
        ("SENS:FREQ:STAR MIN;*CLS;STOP maximum", 2.2, 2.7),
        ("SENS:FREQ:CENT 2.3 GHz", 2.2, 2.4),
        ("SENS:FREQ:SPAN 50 MHz;SENS:FREQ:CENT 2.65 GHz", 2.625, 2.675),
        ("*RST;FREQ:STOP 2.3GHz;SPAN 400MHz", 2.2, 2.6),
    ]:
        reply = vna.query(f"{commands};:SENS:FREQ:STAR?;STOP?;:SYST:ERR?").split(";")
        assert (float(reply[0]), float(reply[1]), reply[2]) == (start * 1e9, stop * 1e9, FINE), commands
    assert vna.query("SENS:SWE:POIN?;POIN? MAX;:SOUR:POW? MAX") == "201;20001;10"


def test_mistakes_get_the_standard_numbers_and_change_nothing(vna):
    for command, code in [
        ("SENS:FREQUE:STAR 2.3e9", -113),
        ("SENS2:FREQ:STAR 2.3e9", -114),
        ("SENS:FREQ:STAR", -109),
        ("SENS:FREQ:STAR nan", -104),
        ("SENS:FREQ:STAR 2.3 V", -131),
        ("SENS:FREQ:STAR 2.3", -222),
        ("SENS:SWE:POIN 1e999", -222),
        ("SOUR:POW 10.1", -222),
        ("SENS:SWE:TYPE LOG", -224),
        ("SENS:CORR:STAT OFF", -224),
        ("FORM REAL,16", -224),
        ("INIT now", -108),
        ("CALC:PAR:DEF S21", -221),
        ("CALC:PAR3:SEL", -114),
        ("CALC:DATA? SDATA", -230),
        ("NONSENSE;:SENS:FREQ:STAR 2.3e9", -113),
    ]:
        vna.write(command)
        assert (error_code(vna), error_code(vna)) == (code, 0), command
    assert vna.query("FREQ:STAR?;:SOUR:POW?;:FORM?;*ESR?;*ESR?") == "2200000000;-3;ASC,0;48;0"
    vna.write("FREQ:CENT 2.65GHz;SPAN 200MHz;:INIT")
    assert "Keep it within 2.2 GHz to 2.7 GHz" in vna.query("SYST:ERR?")
    vna.write("\n".join(["WHAT"] * 40))
    assert vna.query("*STB?") == "4"
    assert vna.query("SYST:ERR:ALL?").endswith('-350,"Queue overflow"')


def test_data_never_outlives_its_settings(served, vna):
    vna.write("SWE:POIN 3;:AVER:COUN 4;STAT ON;:INIT;*OPC")
    wait_for(lambda: vna.query("*ESR?") == "1")
    assert (len(gamma(vna)), served.controller.state["settings"]["averages"]) == (3, 4)
    vna.write("SOUR:POW -5;:CALC:DATA? SDATA")
    assert error_code(vna) == -230
    vna.write("INIT:CONT ON")
    assert len(gamma(vna)) == 3
    served.bench.connect(0.5)
    vna.write("SWE:POIN 4")
    assert gamma(vna) == pytest.approx([0.5] * 4, abs=0.004)


def test_flagged_points_are_delivered_and_reported(served, vna):
    served.bench.generator.status = lambda: ["unlocked"]
    vna.write("SWE:POIN 2;:INIT")
    assert len(gamma(vna)) == 2
    assert vna.query("SYST:ERR?").startswith('-231,"Data questionable;2 points are flagged (unlocked)')
    assert vna.query_ascii_values("CALC:DATA:FLAG?") == [4, 4]
    assert vna.query("CALC:DATA:FLAG:NAM?") == '"unlocked","unlocked"'


def test_a_dual_bench_gives_all_four_parameters(serve, here):
    analyser = FieldFox(serve(dual_bench_file(here), dual_calibration()).address)
    analyser.timeout = 60_000
    analyser.npoints = 2
    network = analyser.get_snp_network()
    analyser._resource.close()
    assert np.abs(network.s - SimulatedDualBench(dut="isolator").truth(NODES)).max() < 0.02
