"""One suite for both ends of the cable: the compiled firmware, and the Python emulator."""

import random
from binascii import crc_hqx
from types import SimpleNamespace

import numpy as np
import pytest
import serial

from sixport_daq.sim.emulators.board_parts import SYNTH_ATTENUATION
from sixport_daq.sim.emulators.boards import EmulatedAdc
from sixport_daq.sim.emulators.wire import Server
from tests.drivers.firmware.board import Board
from tests.helpers import needs_pty

pytestmark = needs_pty


def framed(body):
    return body + b"*%04X\n" % crc_hqx(body, 0xFFFF)


class Cable:
    def __init__(self, device, port, volts):
        self.device, self.port, self.volts = device, port, volts

    def exchange(self, data):
        self.port.write(data)
        line = self.port.readline()
        assert line == framed(line[:-6]), line
        return line[:-6].decode()

    def ask(self, body):
        return self.exchange(framed(body.encode()))

    def read(self, arguments):
        sequence, status, *numbers = self.ask(f"9 READ {arguments}").split()
        assert (sequence, status, len(numbers)) == ("9", "OK", 5)
        return np.array(numbers[:4], dtype=int), int(numbers[4])


@pytest.fixture(params=["emulator", pytest.param("firmware", marks=pytest.mark.firmware)])
def cable(request):
    volts = np.array([0.05, 0.1, 0.15, 0.2])
    if request.param == "firmware":
        device = Board(request.getfixturevalue("board_command"), lambda: volts)
        request.addfinalizer(device.close)
    else:
        physics = SimpleNamespace(convert=lambda inputs, _: volts[inputs], bent=lambda share: share)
        physics.thermometer = lambda: device.thermometer()
        physics.change = lambda on, frequency=0, level=0: device.on_output(on * frequency, level + SYNTH_ATTENUATION)
        device = EmulatedAdc(physics, range(4), 0, source=True)
        device.on_output = lambda hertz, dbm: None
    server = Server(device, pty=True)
    with serial.Serial(server.address, 115_200, timeout=30) as port:
        yield Cable(device, port, volts)
    server.stop()
    server.join()


def test_identifies_itself_with_the_protocol_version(cable):
    assert cable.ask("65535 ID").startswith("65535 OK sixport-adc 1 ")


def test_empty_lines_and_carriage_returns_are_ignored(cable):
    assert cable.exchange(b"\n\r\n" + framed(b"3 ID").replace(b"\n", b"\r\n")).startswith("3 OK")


@pytest.mark.parametrize(
    ("converter", "millivolts", "codes"),
    [
        *(("ads1115", mv, 32_768) for mv in (256, 512, 1024, 2048, 4096, 6144)),
        ("internal", 1100, 1024),
        ("internal", 5000, 1024),
    ],
)
def test_sums_of_codes_in_each_range(cable, converter, millivolts, codes):
    sums, saturated = cable.read(f"{converter} {millivolts} 16")
    assert sums / 16 == pytest.approx(cable.volts * 1000 / millivolts * codes, abs=1.6)
    assert saturated == 0


def test_the_largest_sums_do_not_overflow(cable):
    cable.volts[:] = [-1, 1, -1, 1]
    sums, _ = cable.read("ads1115 256 1024")
    assert sums.tolist() == [-32_768 * 1024, 32_767 * 1024] * 2


def test_saturation_names_the_inputs(cable):
    cable.volts[:] = [-0.01, 1.2, 0.1, -0.3]
    sums, saturated = cable.read("ads1115 256 4")
    assert sums[0] < 0
    assert saturated == 0b1010
    assert cable.read("internal 1100 4")[1] == 0b1011


def test_an_ads1015_saturates_too(cable):
    cable.device.ads1015, cable.volts[1] = True, 0.3
    codes, saturated = cable.read("ads1115 256 1")
    assert (codes[1], saturated, (codes % 16).any()) == (32_752, 0b0010, False)


@pytest.mark.parametrize(("converter", "codes"), [("ads1115 256", 32_768 / 0.256), ("internal 1100", 1024 / 1.1)])
def test_averages_and_bursts(cable, converter, codes):
    for rest in ("5 0 0 0", "5 1 0 0", "5 0 50 2", "5 1 60 6"):
        *sums, saturated = map(int, cable.ask(f"1 AVERAGE {converter} {rest}").split()[2:])
        assert (np.array(sums) / 5, saturated) == (pytest.approx(cable.volts * codes, abs=2.5), 0), rest
    assert cable.ask(f"2 AVERAGE {converter} 64 0 60 1") == "2 ERR SLOW"
    span, *burst = map(int, cable.ask(f"3 BURST {converter} 3001 9 2500").split()[2:])
    assert span == pytest.approx(8 * 2500, abs=30)
    assert burst == pytest.approx(cable.volts[[3, 0, 0, 1, 3, 0, 0, 1, 3]] * codes, abs=5)
    fastest = int(cable.ask(f"4 BURST {converter} 0 11 0").split()[2]) / 10
    assert fastest == pytest.approx(1600 if "ads" in converter else 120, rel=0.1)


def test_bad_averages_and_bursts(cable):
    averages = ["", " ads1115 300 1 0 0 0", " ads1115 256 0 0 0 0", " ads1115 256 1 2 0 0", " ads1115 256 1 0 0 0 0"]
    averages += [f" ads1115 256 1 0 {mains}" for mains in ("55 1", "50 0", "0 1", "50 2001", "x 0", "50")]
    bursts = ["", " other 256 0 2 0", " ads1115 256 4 2 0", " ads1115 256  2 0", " ads1115 256 000000000 2 0"]
    bursts += [f" ads1115 256 0 {timing}" for timing in ("1 0", "257 0", "2 60001", "2 x", "2")]
    for body in [f"AVERAGE{rest}" for rest in averages] + [f"BURST{rest}" for rest in bursts]:
        assert cable.ask(f"5 {body}") == "5 ERR ARGUMENT", body
    cable.device.ads1115 = "missing"
    for body in ("AVERAGE ads1115 256 5 1 50 5", "BURST ads1115 256 0 2 0"):
        assert cable.ask(f"6 {body}") == "6 ERR NO_ADC"


def test_the_thermometer(cable):
    for celsius, reply in [(None, "ERR NO_THERMOMETER"), (25.5, "OK 6528"), (-0.25, "OK -64")]:
        cable.device.thermometer = lambda celsius=celsius: celsius
        assert cable.ask("6 TEMP") == f"6 {reply}"
    assert cable.read("ads1115 256 1")[0].all()


def test_the_synthesiser(cable):
    outputs = []
    cable.device.on_output = lambda *output: outputs.append(output)
    assert cable.ask("1 SYNTH") == "1 OK 0 0"
    assert cable.ask("2 SYNTH 2 200 1 4 3 2") == "2 OK 1 1"
    assert outputs[-1] == (312.890625e6, 2)
    cable.device.unlocked = True
    assert cable.ask("3 SYNTH") == "3 OK 1 0"
    cable.device.unlocked = False
    assert cable.ask("4 SYNTH 2 100 0 2 0 0") == "4 OK 1 0"  # below the VCO's range
    assert (cable.ask("5 SYNTH OFF"), outputs[-1][0]) == ("5 OK 0 0", 0)
    bad = ["ON", "2 200 1 4 3", "2 200 1 4 3 2 0", "0 200 1 4 3 2", "2 74 1 4 3 2", "2 200 4 4 3 2", "2 200 0 1 3 2"]
    for rest in [*bad, "2 200 1 4096 3 2", "2 200 1 4 7 2", "2 200 1 4 3 4", "2 200 x 4 3 2"]:
        assert cable.ask(f"6 SYNTH {rest}") == "6 ERR ARGUMENT", rest
    cable.device.source = False
    assert cable.ask("7 SYNTH 2 200 1 4 3 2") == "7 ERR NO_SYNTH"


def test_a_sweep(cable):
    def sweep(header, *lines, replies=1):
        cable.port.write(b"".join(framed(f"7 {line}".encode()) for line in (f"SWEEP {header}", *lines)))
        return [" ".join(cable.exchange(b"").split()[1:]) for _ in range(replies)]

    adc, tune = "0 ads1115 256 1 0 0 0", "STEP 0 2 200 1 4 3 2"
    *points, end = sweep(f"3 {adc}", tune, "STEP 1", "STEP 2 2 100 0 2 0 0", replies=4)
    numbers = np.array([point.removeprefix("AT ").split() for point in points], dtype=int)
    assert (numbers[:, 0].tolist(), numbers[:, 5].tolist(), end) == ([0, 1, 2], [0, 0, 16], "OK")
    assert numbers[:, 1:5] == pytest.approx(np.tile(cable.volts / 0.256 * 32_768, (3, 1)), abs=4)
    assert sweep(f"2 {adc}", "SYNTH", replies=2) == ["ERR STOPPED", "OK 0 0"]
    assert cable.ask("8 PINS 4 0") == "8 OK 4 0"
    for step, error in [("1", "ORDER"), ("0 2", "PIN"), ("0 10", "PIN"), ("0 3", "NO_STEP"), ("0 3 3", "ARGUMENT")]:
        assert sweep(f"2 {adc}", f"STEP {step}", "STEP 1") == [f"ERR {error}"], step
    for header in (f"0 {adc}", f"65 {adc}", "1 x ads1115 256 1 0 0 0", "1 0 ads1115 256 0 0 0 0", f"1 {adc} 2 3 4"):
        assert sweep(header, tune) == ["ERR ARGUMENT"], header
    assert sweep(f"1 {adc} 1 3 3") == sweep(f"1 {adc} 1 2 3") == ["ERR PIN"]


def test_the_pins(cable):
    seen = []
    cable.device.on_pins = lambda *pins: seen.append(pins)
    for rest, reply in [("", "0 0"), (" 1020 516", "1020 516"), (" 12 8", "1020 520"), ("", "1020 520")]:
        assert cable.ask(f"1 PINS{rest}") == f"1 OK {reply}"
    for rest, error in [("2 2", "PIN"), ("1024 0", "PIN"), ("4 8", "ARGUMENT"), ("4", "ARGUMENT"), ("4 x", "ARGUMENT")]:
        assert cable.ask(f"2 PINS {rest}") == f"2 ERR {error}"
    assert seen[-1] == (1020, 520)


def test_an_analogue_input(cable):
    cable.device.sensor, cable.device.thermometer = "tmp36", lambda: 30
    for reference, millivolts in [("supply", 5000), ("internal", 1100)]:
        total, stated = map(int, cable.ask(f"1 ANALOG 4 {reference}").split()[2:])
        assert (total / 64, stated) == (pytest.approx(800 / millivolts * 1024, abs=1.6), millivolts)
    for rest, error in [("5 supply", "PIN"), ("9 supply", "PIN"), ("4", "ARGUMENT"), ("4 other", "ARGUMENT")]:
        assert cable.ask(f"2 ANALOG {rest}") == f"2 ERR {error}"
    assert cable.read("ads1115 256 1")[0].all()  # A4 is SDA again


@pytest.mark.parametrize(("state", "error"), [("missing", "NO_ADC"), ("stuck", "BUS")])
def test_a_bus_fault_is_reported_and_passes(cable, state, error):
    cable.device.ads1115 = state
    assert cable.ask("4 READ ads1115 256 8") == f"4 ERR {error}"
    assert cable.read("internal 1100 1")[0].all()
    cable.device.ads1115 = "present"
    assert cable.read("ads1115 256 1")[0] == pytest.approx(cable.volts / 0.256 * 32_768, abs=4)


def test_each_bad_request_gets_its_error(cable):
    arguments = ["", " ads1115 256", " ads1115 256 1 1", " ads1115 300 1", " internal 256 1", " other 256 1"]
    arguments += [f" ads1115 256 {samples}" for samples in ("0", "1025", "-1", "1x", "65537", "4294967297", "")]
    for rest in arguments:
        assert cable.ask(f"5 READ{rest}") == "5 ERR ARGUMENT", rest
    for body in ("5", "5 ", "5 id", "5 ID 1", "5 RESET", "5  ID"):
        assert cable.ask(body) == "5 ERR COMMAND", body
    for body in ("", "0 ID", "65536 ID", "-1 ID", "x ID", "ID", "0000001 ID"):
        assert cable.ask(body) == "0 ERR SEQUENCE", body
    for line in (b"1 ID\n", b"1 ID*0000\n", b"*\n", framed(b"1 ID").replace(b"1 ", b"2 ")):
        assert cable.exchange(line) == "0 ERR CHECKSUM", line


def test_overlong_lines_and_garbage_never_hang_it(cable):
    assert cable.ask("1 ID" + " " * 54) == "1 ERR COMMAND"
    assert cable.ask("1 ID" + " " * 55) == "0 ERR TOO_LONG"
    noise = random.Random(1)
    for length in (1, 4, 5, 6, 30, 63, 64, 255, 256, 257, 1000):
        garbage = bytes(noise.choice([byte for byte in range(256) if byte not in b"\r\n"]) for _ in range(length))
        assert cable.exchange(garbage + b"\n") == ("0 ERR TOO_LONG" if length > 63 else "0 ERR CHECKSUM")
    assert cable.ask("2 ID").startswith("2 OK")
