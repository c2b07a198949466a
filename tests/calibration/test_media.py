"""A 75 Ω bench and a WR-90 bench, from the kit to an impedance and a length. The truth is scikit-rf's."""

import json
import socket
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import skrf

from sixport_daq import Calibration, InputError, Kit, Reflectometer, SixportWarning, Sweep, calibrate, distance, solve
from sixport_daq.benches.rating import rate_junctions
from sixport_daq.control.controller import Controller
from sixport_daq.core.media import parse_cutoff
from sixport_daq.results.verification import KnownDevice
from sixport_daq.scpi.server import ScpiServer
from sixport_daq.sim import Antenna, SimulatedBench, SimulatedDualBench
from sixport_daq.web.panel import Panel
from tests.benches import read_two_ports
from tests.calibration.test_foreign_kits import XKT
from tests.helpers import SAMPLES, sixport, write_readings
from tests.media import (
    KIT_75,
    LIGHT,
    X_BAND,
    cable,
    in_50_ohm,
    read_75,
    read_wr90,
    standards_75,
    standards_wr90,
    wr90,
)

GRID = np.linspace(2.2e9, 2.7e9, 6)
ONCE = {"levels": [-3], "dark": 0}
FEW = {"levels": [-2, -8, -16]}


def kit_of(text, name="kit.toml"):
    Path(name).write_text(text, encoding="utf-8")
    return Kit.load(name)


@pytest.fixture(scope="module")
def at_75(tmp_path_factory):
    kit = kit_of(KIT_75, tmp_path_factory.mktemp("kit") / "kit.toml")
    return calibrate(read_75(standards_75(GRID), GRID, **FEW), kit, detector="diode")


@pytest.fixture(scope="module")
def in_wr90():
    return calibrate(read_wr90(standards_wr90(X_BAND), X_BAND, lead=0.05, **FEW), "waveguide", detector="diode")


@pytest.fixture(scope="module")
def guided(in_wr90):
    """A load of twice the guide's impedance behind 100 mm, between the calibration's frequencies."""
    guide = wr90(frequency := np.linspace(8.7e9, 11.9e9, 33))
    readings = read_wr90({"dut": guide.line(100, "mm") ** guide.load(1 / 3)}, frequency, lead=0.05, **ONCE)
    return solve(readings, in_wr90)


def test_a_75_ohm_bench_gives_impedance_and_length(at_75, here):
    line = cable(frequency := np.linspace(2.2e9, 2.7e9, 41), velocity_factor=0.82)
    coil, far = line.resistor(120) ** line.inductor(2e-9) ** line.short(), line.line(1.5, "m") ** line.open()
    readings = read_75({"coil": coil, "far": far}, frequency, **ONCE)
    sweep = solve(readings, at_75)
    assert (sweep.z0, sweep.cutoff, sweep.flag_bits.any()) == (75, 0, False)
    assert sweep.select("coil").impedance == pytest.approx(120 + 2j * np.pi * frequency * 2e-9, abs=1)
    assert distance(sweep.select("far"), velocity_factor=0.82).distance == pytest.approx(1.5, abs=1e-3)

    at_75.save("75.cal")
    write_readings(here / "dut.csv", readings)
    run = sixport("solve", "dut.csv", "--cal", "75.cal", "--load", "coil", "-o", "coil.s1p")
    assert "Referred to 75 Ω" in run.out
    assert skrf.Network("coil.s1p").z[:, 0, 0] == pytest.approx(coil.z[:, 0, 0], abs=1)
    sixport("solve", "dut.csv", "--cal", "75.cal", "--load", "far", "-o", "far.csv")
    report = json.loads(sixport("distance", "far.csv", "--velocity-factor", "0.82", "--json").out)
    assert report["distance"] == pytest.approx(1.5, abs=1e-3)


def test_a_wr90_bench_gives_impedance_and_length(guided, here):
    assert not guided.flag_bits.any()
    assert guided.extend_port("100 mm").impedance / guided.z0 == pytest.approx(np.full(33, 2), abs=0.025)
    assert "Z/Z0 = " in str(guided[0])
    assert distance(guided).distance == pytest.approx(0.1, abs=3e-4)
    for name in ("dut.csv", "dut.s1p"):
        guided.save(name)
        assert Sweep.read(name).cutoff == pytest.approx(wr90([1e10]).f_cutoff)
    assert json.loads(sixport("distance", "dut.s1p", "--json").out)["distance"] == pytest.approx(0.1, abs=3e-4)


def test_the_command_line_calibrates_in_waveguide_and_extends_the_port(here):
    guide = wr90(frequency := X_BAND[::6])
    write_readings(here / "kit.csv", read_wr90(standards_wr90(frequency), frequency, **FEW))
    write_readings(here / "dut.csv", read_wr90({"x": guide.line(40, "mm") ** guide.load(-0.5)}, frequency, **ONCE))
    run = sixport("calibrate", "--readings", "kit.csv", "--kit", "waveguide", "--detector", "diode", "-o", "x.cal")
    assert "cut-off of 6.557 GHz" in run.out, run.err
    run = sixport("solve", "dut.csv", "--cal", "x.cal", "--port-extension", "40mm", "-o", "x.csv")
    assert "stands for the guide's own" in run.out
    assert Sweep.read("x.csv").impedance / 50 == pytest.approx([1 / 3] * 3, abs=0.005)
    run = sixport("solve", "dut.csv", "--cal", "x.cal", "--port-extension", "40mm", "--cutoff", "0")
    assert (run.status, "is a length" in run.err) == (2, True)


@pytest.mark.parametrize("medium", ["75 ohm", "WR-90"])
def test_trl_on_two_ports(medium, here):
    coaxial = medium == "75 ohm"
    frequency = np.array([2.4e9, 2.5e9] if coaxial else [9e9, 10e9])
    way, mm = (cable(frequency), 30) if coaxial else (wr90(frequency), 10)
    top, own = ('z0 = "75 ohm"', ', offset_z0 = "75 ohm"') if coaxial else ('cutoff = "WR-90"', "")
    kit = kit_of(
        f'{top}\n[standards]\nthru = {{ kind = "thru", uncertainty = 0 }}\n'
        f'short = {{ kind = "reflect", like = "short" }}\n'
        f'line = {{ kind = "line", offset_length = "{mm} mm"{own} }}\n'
    )
    short = skrf.network.two_port_reflect(way.short(), way.short())
    step = skrf.Network(frequency=way.frequency, s=np.tile([[0.2, 0.7], [0.7, -0.1j]], (2, 1, 1)), z0=way.z0)
    parts = {"thru": way.thru(), "line": way.line(1.02 * mm, "mm"), "short": short}
    bench = SimulatedDualBench("ring" if coaxial else "engen", "power")

    def read(networks, **options):
        s = {name: in_50_ohm(one) if coaxial else one.s for name, one in networks.items()}
        return read_two_ports(bench, {name: lambda _, s=s[name]: s for name in s}, frequency, **options)

    calibration = calibrate(read(parts, standards=True), kit)
    sweep = solve(read({"dut": way.line(25, "mm") ** step}), calibration)
    assert sweep.z0 == (75 if coaxial else 50)
    assert sweep.extend_port(0.025 / LIGHT, port=1).s == pytest.approx(step.s, abs=0.01)
    assert "lines' own" not in calibration.verdict


def test_offsets_with_loss_and_an_impedance_of_their_own(here):
    text = 'z0 = "75 ohm"\n[standards.x]\nkind = "load"\nresistance = "40 ohm"\noffset_length = "30 mm"\n'
    line = cable(GRID, 70)
    true = line.line(30, "mm") ** line.resistor(40) ** line.short()
    true.renormalize(75)
    assert kit_of(text + 'offset_z0 = "70 ohm"').gamma("x", GRID) == pytest.approx(true.s[:, 0, 0])
    lossy = kit_of(
        'z0 = "75 ohm"\n[standards.x]\nkind = "open"\noffset_length = "150 mm"\noffset_loss = "0.1 dB/sqrt(GHz)"'
    )
    assert -20 * np.log10(abs(lossy.gamma("x", 1e9))) == pytest.approx(0.1, rel=0.01)


@pytest.mark.parametrize(
    ("top", "stated", "gamma"), [('z0 = "75 ohm"', 50, -0.2), ('z0 = "75 ohm"', 75, 0), ('cutoff = "WR-90"', 1, 0)]
)
def test_a_file_is_converted_to_the_kits_impedance_except_in_a_guide(here, top, stated, gamma):
    Path("x.s1p").write_text(f"# GHz S RI R {stated}\n8 0 0\n12 0 0\n")
    assert kit_of(f'{top}\n[standards.x]\nkind = "data"\nfile = "x.s1p"').gamma("x", 1e10) == pytest.approx(gamma)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("k.xkt", XKT.format("Coaxial", "<SystemZ0>75</SystemZ0>", "<FixedLoadStandard/>{}").format(
            "<ShortStandard><Offset><OffsetDelay>2E-11</OffsetDelay></Offset></ShortStandard>"
        )),
        ("k.calkit", json.dumps({"standards": [
            {"type": "Load", "params": {"resistance": 75, "Z0": 75, "Cparallel": 1e-20}},
            {"type": "Short", "params": {"delay": 20, "Z0": 75}},
        ]})),
        ("k.ini", "[CalibrationStandards]\nsize=1\n1\\LoadR=75\n1\\ShortDelay=20\n"),
    ],
    ids=["Keysight", "LibreVNA", "NanoVNA-Saver"],
)  # fmt: skip
def test_other_programs_75_ohm_kits(here, name, text):
    with pytest.warns(SixportWarning, match="It is a 75 Ω kit"):
        kit = kit_of(text, name)
    assert kit.gamma("load", GRID) == pytest.approx(0 * GRID, abs=1e-6)
    assert kit.gamma("short", GRID) == pytest.approx(standards_75(GRID)["short"].s[:, 0, 0])


def test_a_roughly_known_length_of_guide_is_found(here):
    guide = wr90(frequency := X_BAND[::4])
    kit = kit_of(
        'cutoff = "WR-90"\n[lengths.a]\nlength = "5.3 mm"\n[lengths.b]\nlength = "9 mm"\n[standards]\n'
        'short = { kind = "short", uncertainty = 0.001 }\nload = { kind = "load", uncertainty = 0.001 }\n'
        'near = { kind = "short", offset_length = "2.5 mm", uncertainty = 0.001 }\n'
        'far = { kind = "short", offset_length = "13 mm", uncertainty = 0.001 }\n'
        'a = { kind = "short", behind = "a", uncertainty = 0.001 }\n'
        'b = { kind = "short", behind = "b", uncertainty = 0.001 }\n'
    )
    shorts = {"short": 0, "near": 2.5, "far": 13, "a": 5, "b": 9.5}
    true = {name: guide.delay_short(mm, "mm") for name, mm in shorts.items()} | {"load": guide.match()}
    calibration = calibrate(read_wr90(true, frequency, **FEW), kit, detector="diode")
    assert calibration.standards["b"] == pytest.approx(true["b"].s[:, 0, 0], abs=0.005)


def test_whole_turns_between_frequencies_show_in_a_guides_dispersion():
    frequency = np.linspace(8.4e9, 12.2e9, 18)
    calibration = calibrate(
        read_wr90(standards_wr90(frequency), frequency, lead=0.4, **FEW), "waveguide", detector="diode"
    )
    guide = wr90(between := (frequency[1:] + frequency[:-1]) / 2)
    sweep = solve(read_wr90({"x": guide.load(0.5)}, between, lead=0.4, **ONCE), calibration)
    assert (abs(sweep.gamma - 0.5) > 0.5).all()
    assert all("coarse-grid" in flags for flags in sweep.flags)


def test_live_points_and_the_simulators_standards_follow_the_kit(at_75):
    with Reflectometer.open("sim") as meter:
        meter.calibrate(at_75.kit, frequencies=[2.44e9], **FEW)
        point, gamma = meter.measure(2.44e9), Antenna()(np.array(2.44e9))
        assert (point.z0, point.impedance) == (75, pytest.approx(50 * (1 + gamma) / (1 - gamma), abs=0.4))
        assert meter.verify("150ohm")


def test_live_points_remember_the_cutoff(in_wr90):
    bench = SimulatedBench("engen@10.3GHz")
    with Reflectometer(bench.generator, bench.detectors, in_wr90, level=-3, max_level=0) as meter:
        assert Sweep.from_points(meter.iter_sweep(frequencies=X_BAND[:2])).cutoff == in_wr90.cutoff > 0


def test_verification_is_in_the_calibrations_impedance(at_75, here):
    Path("50.s1p").write_text("# GHz S RI R 50\n2 0 0\n3 0 0\n")
    for device, gamma in (("75ohm", 0), ("150ohm", 1 / 3), ("50.s1p", -0.2)):
        assert KnownDevice.find(device, at_75, None, None).expected(GRID) == pytest.approx(gamma + 0 * GRID)
    with pytest.raises(InputError, match="the kit is for 50 Ω, and the calibration for 75 Ω"):
        KnownDevice.find("check", at_75, Kit.load("coaxial"), None)


def test_what_does_not_go_with_a_75_ohm_kit_is_refused(at_75):
    with pytest.raises(InputError, match="the kit is for 50 Ω, and the calibration to refresh for 75 Ω"):
        calibrate(at_75.readings, "coaxial", refresh=at_75)
    with pytest.raises(InputError, match="S-parameters are for 50 Ω"):
        calibrate(at_75.readings, at_75.kit, junction="ring")


def test_the_page_shows_a_reference_in_the_calibrations_impedance(at_75):
    with closing(Controller("sim", at_75, None)) as controller:
        (panel := Panel(controller)).load("reference", "50.s1p", b"# GHz S RI R 50\n2 0 0\n3 0 0\n")
        assert (panel.settings()["z0"], panel.parts(False, False)["reference"]["re"]) == (75, pytest.approx([-0.2] * 2))


def test_scpi_tells_the_impedance_and_uses_it(at_75):
    with (
        closing(Controller("sim", at_75, None)) as controller,
        socket.create_server(("127.0.0.1", 0)) as listener,
        closing(ScpiServer(controller, listener)),
        socket.create_connection(listener.getsockname(), timeout=60) as client,
        client.makefile() as replies,
    ):
        client.sendall(b"SENS:CORR:IMP 75 OHM\nSENS:CORR:IMP?\nSENS:CORR:IMP 50\nSYST:ERR?\n")
        assert float(replies.readline()) == 75
        assert "the 75 ohm of the calibration's kit" in replies.readline()
        client.sendall(b"FREQ:STAR 2.4GHz;STOP 2.5GHz;:SWE:POIN 2;:CALC:FORM SADM;:INIT\nCALC:DATA:FDAT?\n")
        siemens = np.array(replies.readline().split(","), dtype=float).view(complex)
    gamma = Antenna()(np.array([2.4e9, 2.5e9]))
    assert 50 * siemens == pytest.approx((1 - gamma) / (1 + gamma), abs=0.02)


def test_a_switchs_kit_keeps_the_impedance(at_75, here):
    bench = SimulatedBench(detector="power", switch=True)
    with Reflectometer(bench.generator, bench.detectors, level=-3, max_level=0, **bench.switching) as meter:
        meter.calibrate(meter.characterise("switch.toml", at_75.kit, frequencies=[2.4e9]), frequencies=[2.4e9])
        point, gamma = meter.measure(2.4e9), Antenna()(np.array(2.4e9))
    assert (point.z0, point.impedance) == (75, pytest.approx(50 * (1 + gamma) / (1 - gamma), abs=0.5))


def test_a_junction_is_rated_against_the_truth_in_the_same_impedance(at_75):
    rated = rate_junctions("ring", kit=at_75.kit, detector="power", builds=1)
    assert rated.best.errors.max() < 0.02


def test_a_fixture_in_a_guide_is_taken_as_it_is(guided, here):
    spacer = wr90(guided.frequency).line(100, "mm")
    spacer.z0 = 1
    assert guided.deembed(spacer).gamma == pytest.approx(np.full(33, 1 / 3), abs=0.005)
    with pytest.warns(SixportWarning, match="1.5 times the guide's impedance"):
        guided.renormalize(75)


def test_another_analysers_file_is_given_its_cutoff(guided):
    plain = replace(guided, metadata={"cutoff": "a user's own entry"})
    assert plain.extend_port("100 mm", cutoff="wr90").gamma == pytest.approx(np.full(33, 1 / 3), abs=0.005)
    with pytest.raises(InputError, match=r"8\.7 GHz is not above the guide's cut-off \(9\.488 GHz\)"):
        plain.extend_port("100 mm", cutoff="WR-62")


@pytest.mark.parametrize(
    ("name", "gigahertz"), [("WR-284", 2.078), ("wr 137", 4.301), ("WR42", 14.051), ("WR-08", 73.768)]
)
def test_guides_have_their_published_cutoffs(name, gigahertz):
    assert parse_cutoff(name) == pytest.approx(1e9 * gigahertz, abs=1e6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('cutoff = "WR-91"\n{}', "line 1: cutoff: 'WR-91' is no standard guide"),
        ("cutoff = 6.557\n{}", "no guide has a cut-off of 6.557 Hz"),
        ("z0 = 75\n{}", "line 1: z0: 75 has no unit"),
        ('{}z0 = "75 ohm"', "go at the top of the file"),
        ('cutoff = "WR-90"\n{}', "2 GHz is not above the guide's cut-off"),
    ],
)
def test_slips_in_a_kit(here, text, message):
    with pytest.raises(InputError, match=message):
        kit_of(text.format('[standards.x]\nkind = "unknown"\n')).gamma("x", 2e9)


def test_a_kit_that_forgets_its_impedance_is_told(here):
    with pytest.warns(SixportWarning, match='put z0 = "75 ohm" at the top'):
        kit_of('[standards.load]\nkind = "load"\nresistance = "75 ohm"')


def test_only_a_stated_medium_takes_a_version_that_earlier_releases_refuse(at_75, in_wr90, calibration, here):
    def version(one):
        one.save("x.cal")
        with np.load("x.cal") as stored:
            return json.loads(str(stored["metadata"]))["version"]

    assert [*map(version, (at_75, in_wr90, calibration))] == [4, 4, 2]


def test_stored_samples():
    coaxial, guide = (Calibration.load(SAMPLES / "4" / name) for name in ("75-ohm.cal", "waveguide.cal"))
    assert solve(coaxial.readings, coaxial).select("load").impedance == pytest.approx([75], abs=0.2)
    short = solve(guide.readings, guide).select("short-6mm")
    assert short.extend_port("6 mm").gamma == pytest.approx([-1], abs=0.005)
    assert Sweep.read(SAMPLES / "4" / "waveguide.s1p").extend_port("6 mm").gamma == pytest.approx([-1], abs=0.005)


def test_a_kit_whose_offsets_each_state_the_cutoff(here):
    offset = '{ kind = "short", offset_length = "3 mm", cutoff = "6.557 GHz" }'
    text = f'[standards]\nflush = {{ kind = "short" }}\noffset = {offset}\n'
    assert kit_of(text).cutoff == 6.557e9
    assert kit_of(text + 'coaxial = { kind = "short", offset_delay = "30 ps" }').cutoff == 0
