"""The speed of measuring: over the wire, and point by point."""

import re
import socket
import time
from contextlib import ExitStack, contextmanager, suppress

import numpy as np

from sixport_daq import Reflectometer, Sweep
from sixport_daq.drivers.tap import Session, in_session
from sixport_daq.sim import SimulatedBench
from tests.benchmarks.timing import Figure, calibration_of, grid, interleaved, timed
from tests.helpers import running

SETTLING = CONVERSION = 0.002
POINTS, ROUNDS = 401, 5


@contextmanager
def emulated(folder, *options):
    """The instruments run in a process of their own, as real ones do not share our interpreter."""
    with running("emulate", "-o", folder / "bench.toml", *options) as process:
        process.stderr.readline()
        yield folder / "bench.toml"


class Exchanges(Session):
    """What the drivers say and hear, to be said again with no driver."""

    def __init__(self):
        self.ports, self.events = {}, []

    def say(self, link, kind, text, action):
        if kind == "open":
            self.ports[link] = int(re.search(r"127\.0\.0\.1:+(\d+)", text)[1])
        self.events += [(link, text.encode())] * (kind == ">")
        action()

    def hear(self, link, kinds, action):
        kind, data = action()
        self.events += [(link, None)] * (kind == "<")
        return kind, data

    def on_bare_sockets(self):
        """Seconds. Like the drivers, it lets the generator settle after each change, to the microsecond."""
        with ExitStack() as stack:
            wires = {}
            for link, port in self.ports.items():
                wire = stack.enter_context(socket.create_connection(("127.0.0.1", port), timeout=0.2))
                wire.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                with suppress(TimeoutError):  # a board greets
                    wire.recv(4096)
                wire.settimeout(None)
                wires[link] = wire.sendall, stack.enter_context(wire.makefile("rb")).readline
            steps = [(*wires[link], data, data and re.search(rb"FREQ[^;?]* \d", data)) for link, data in self.events]
            started, changed = time.perf_counter(), False
            for send, receive, data, changes in steps:
                if data:
                    send(data)
                    changed = changes
                elif receive() and changed:
                    settled = time.perf_counter() + SETTLING
                    time.sleep(SETTLING - 3e-4)
                    while time.perf_counter() < settled:
                        pass
            return time.perf_counter() - started


def over_the_wire(folder):
    frequency, raw = grid(POINTS), folder / "raw.csv"
    with emulated(folder, "--settling", f"{SETTLING}s", "--conversion", f"{CONVERSION}s") as bench:
        with in_session(exchanges := Exchanges()), Reflectometer.open(bench, calibration_of()) as meter:
            exchanges.events.clear()
            meter.sweep(frequencies=frequency)

        def listing(name, detectors=""):
            text = bench.read_text().replace("[generator]\n", "[generator]\nlist_mode = true\n")
            (folder / name).write_text(text.replace("[detectors]\n", f"[detectors]\n{detectors}"))
            with Reflectometer.open(folder / name, meter.calibration) as other:
                return checked(other.sweep, other)

        def checked(measure, meter=meter):
            def run():
                with meter:
                    found = []
                    seconds = timed(lambda: found.append(measure(frequencies=frequency, record=raw)))
                assert np.abs(found[0].gamma - SimulatedBench().truth(frequency)).max() < 0.005
                return seconds

            return run

        one_by_one = checked(lambda **options: Sweep.from_points(meter.iter_sweep(**options)))
        pulses = "trigger_pin = 5\nsamples = 1\n"  # the length of the board's runs follows `samples`
        ways = checked(meter.sweep), one_by_one, listing("bus.toml"), listing("pulses.toml", pulses)
        bare, whole, points, by_bus, by_pulses = interleaved(ROUNDS, exchanges.on_bare_sockets, *ways)
    what, waits = "A recorded 401-point sweep over loopback", POINTS * (SETTLING + CONVERSION)
    own = "Its 2 ms settling and 2 ms conversion for each point"
    yield Figure(f"{what}, stepped", own, whole / waits, most=1.15)
    yield Figure(f"{what}, in list mode, triggered by the computer", own, by_bus / waits, most=1.05)
    yield Figure(f"{what}, in list mode, triggered by the board", own, by_pulses / waits, most=1.05)
    yield Figure(
        f"{what}, stepped",
        f"The same exchanges on bare sockets ({np.median(bare) / waits:.2f})",
        whole / bare,
        most=1.04,
    )
    yield Figure("`iter_sweep` over loopback", "`sweep`", points / whole, most=1.1)


def point_by_point(_):
    bench, frequency = SimulatedBench(), grid(1001)
    with Reflectometer(bench.generator, bench.detectors, calibration_of(), level=-3) as meter:
        meter.sweep(frequencies=frequency)  # the simulator keeps its junction at each frequency
        whole, points = interleaved(
            ROUNDS,
            lambda: timed(lambda: meter.sweep(frequencies=frequency), time.process_time),
            lambda: timed(lambda: list(meter.iter_sweep(frequencies=frequency)), time.process_time),
        )
    what = f"Processor time of `iter_sweep`, 1,001 simulated points ({np.median(points):.2f} s)"
    yield Figure(what, "`sweep`", points / whole, most=3)


def four_meters(folder):
    with emulated(folder, "--reader", "u2000", "--conversion", "20ms") as bench, Reflectometer.open(bench) as meter:
        meters, first = meter.detectors, meter.detectors._meters[0]

        def read_four():
            for _ in range(10):
                meters.trigger()
                meters.read()

        def read_one():
            for _ in range(10):
                first.link.send(*first.each(first.commands.trigger))
                first.fetch()

        one, four = interleaved(7, lambda: timed(read_one), lambda: timed(read_four))
    yield Figure("Four power meters, 20 ms each", "One meter", four / one, most=1.2)
