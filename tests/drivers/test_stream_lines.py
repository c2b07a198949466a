"""The forms in which boards print their four numbers."""

from contextlib import closing, contextmanager
from itertools import cycle

import pytest

from sixport_daq import InputError, InstrumentError
from sixport_daq.drivers.text_stream import StreamSettings, TextStream
from sixport_daq.sim.emulators.wire import Instrument, Server

LABELLED, IN_ORDER = b"P4:131.12,P3:51.64,P5:47.26,P6:60.42\r\n", [0.05164, 0.13112, 0.04726, 0.06042]


@contextmanager
def streaming(line, **settings):
    lines = cycle(line.splitlines(keepends=True))

    class Board(Instrument):
        def serve(self, wire):
            while True:
                wire.receive(0.003)
                wire.send(next(lines))

    server = Server(Board())
    port = f"socket://127.0.0.1:{server.address}"
    with closing(TextStream(StreamSettings(driver="text-stream", port=port, baud=10**6, **settings))) as stream:
        yield stream
    server.stop()


@pytest.mark.parametrize(
    ("line", "settings", "expected"),
    [
        (b"1.5;2;3;-4\r", {"unit": "V"}, [1.5, 2, 3, -4]),
        (b"1,5\t2,0\t3,0\t4,0\n", {"unit": "mV", "channels": ["P4", "P3", "P5", "P6"]}, [2e-3, 1.5e-3, 3e-3, 4e-3]),
        (b"A0:10 A1:20 A2:30 A3:40\r\n", {"unit": "5 mV"}, [0.05, 0.1, 0.15, 0.2]),
        (b"0, -10, -20, -30\n", {"unit": "dBm", "law": "power"}, [1e-3, 1e-4, 1e-5, 1e-6]),
        (LABELLED, {"unit": "mV"}, IN_ORDER),
        (LABELLED, {"unit": "mV", "channels": ["D4", "D3", "D5", "D6"]}, IN_ORDER),
        (b"P4:131.12 mV,P3:51.64 mV,P5:47.26 mV,P6:60.42 mV\r\n", {"unit": "mV"}, IN_ORDER),
        (b"v4 = 131,12mV; v3 = 51,64mV; v6 = 60,42mV; v5 = 47,26mV\n", {"unit": "mV"}, IN_ORDER),
        (b"P1:1 P2:2 P3:3 P4:4\n", {"unit": "V", "channels": ["D4", "D3", "D5", "D6"]}, [2, 1, 3, 4]),
        (LABELLED * 2 + b"P4:9,P7:9,P5:9,P6:9\n", {"unit": "mV", "lines": 2}, IN_ORDER),
    ],
)
def test_streams_in_any_order_and_unit(line, settings, expected):
    with streaming(line, **settings) as stream:
        stream.open()
        stream.trigger()
        assert stream.read() == pytest.approx(expected)


def test_a_stream_of_something_else_is_quoted():
    with (
        streaming(b"1,2,3\n", unit="V", boot_time=0.5) as stream,
        pytest.raises(InstrumentError, match=r"'1,2,3'.*baud"),
    ):
        stream.open()


@pytest.mark.parametrize(
    ("line", "settings", "message"),
    [
        (LABELLED, {"unit": "mV", "channels": ["D3", "D4", "D5", "D6"]}, "P4, P3, P5, P6, but `channels` is D3, D4"),
        (b"P4:1,P4:2,P5:3,P6:4\n", {"unit": "mV"}, "a detector twice"),
        (b"1 mV,2 mV,3 mV,4 mV\n", {"unit": "V"}, 'Set unit = "mV"'),
        (b"1 dBm,2 dBm,3 dBm,4 dBm\n", {"unit": "4.88 mV"}, 'Set unit = "dBm"'),
    ],
)
def test_labels_and_units_that_contradict_the_bench_file_are_refused(line, settings, message):
    with streaming(line, **settings) as stream, pytest.raises(InputError, match=f"streaming board at.*{message}"):
        stream.open()


def test_the_order_that_labels_give_is_stored_with_the_readings():
    with streaming(LABELLED, unit="mV") as stream:
        stream.open()
        assert stream.settings["channels"] == ("D4", "D3", "D5", "D6")


@pytest.mark.parametrize(
    ("line", "celsius"), [(b"temp=24,5C;1,0;2;3;4\n", 24.5), (b"1,2,3,4,T:-3 \xb0C\n", -3), (b"T:1 2 3 4\n", None)]
)
def test_a_temperature_is_known_by_its_unit(line, celsius):
    with streaming(line, unit="V") as stream:
        stream.open()
        stream.trigger()
        assert (stream.read(), stream.temperature()) == ([1, 2, 3, 4], celsius)
