"""A dual six-port's bench file, its check, and what is refused before anything is measured."""

import re
import time

import pytest

from sixport_daq import InputError, InstrumentError, Reflectometer
from sixport_daq.benches.opening import load_bench
from sixport_daq.drivers import Detectors
from sixport_daq.drivers.pair import DetectorPair
from sixport_daq.drivers.waiting import wait_until
from sixport_daq.sim import SimulatedBench, SimulatedDualBench
from sixport_daq.sim.emulators.lab import EmulatedLab
from tests.helpers import ROOT, sixport

TEMPLATE = (ROOT / "config" / "benches" / "dual.toml").read_text(encoding="utf-8")
SECOND = TEMPLATE[TEMPLATE.index("[detectors2]") : TEMPLATE.index("[feed]")]


def check(here, lab):
    (here / "bench.toml").write_text(lab.bench_file(), encoding="utf-8")
    return sixport("check", "--quick", "-v")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (SECOND, "", r"Add \[detectors2\]"),
        (TEMPLATE[TEMPLATE.index("[feed]") :], "", r"need a \[feed\] table"),
        ('"180" = "10"\n"270" = "11"', "", "line 25: feed: a feed needs 3 to 16 states, and this one has 2"),
        ('"270" = "11"', '"270" = "10"', "two states have the position '10'"),
        ('"270" = "11"', '"270" = "3"', "'270' is at '3'. Write a 0 or 1"),
        ('"270" = "11"', '"270" = 1.5', "1.5 is no position"),
        ("[feed.states]", "[feed.duts]", "has `states`"),
        (SECOND, SECOND.replace('"diode"', '"log"'), "differ in `law`"),
        ("ttyACM1", "ttyACM0", "are both at /dev/ttyACM0"),
    ],
    ids=range(9),
)
def test_mistakes_in_the_bench_file(here, old, new, message):
    (here / "bench.toml").write_text(TEMPLATE.replace(old, new), encoding="utf-8")
    with pytest.raises(InputError, match=message):
        load_bench("bench.toml")


@pytest.mark.parametrize(("reader", "detector"), [("serial-adc", "diode"), ("nrx", "power")])
def test_check_reads_eight_detectors_in_every_state_and_moves_the_feed_with_rf_off(here, reader, detector):
    bench = SimulatedDualBench(detector=detector, dut="thru", states=3)
    with EmulatedLab(bench, reader=reader, conversion=0.0002) as lab:
        run = check(here, lab)
    assert (run.status, lab.moves_with_rf, bench.feed.position()) == (0, 0, "3")
    assert ("port2 D6" in run.out, "All eight" in run.out, "alike" in run.out) == (True, True, False)


def test_a_feed_that_is_turned_by_hand_is_asked_for_each_state_once(here):
    with EmulatedLab(SimulatedDualBench(), conversion=0) as lab:
        lab.tables["feed"] = {"driver": "manual", "states": ["0°", "120°", "240°"]}
        del lab.tables["feed.states"]
        (here / "bench.toml").write_text(lab.bench_file(), encoding="utf-8")
        run = sixport("check", "--quick", typed="\n" * 3)
    assert (run.status, re.findall("Set the switch to '(.*?)'", run.err)) == (0, ["0°", "120°", "240°"])
    assert "all the feed's states read much alike" in run.out  # nobody did


def test_one_scanner_reads_both_six_ports_in_any_order(here):
    bench = SimulatedDualBench(dut="isolator", states=3)
    with EmulatedLab(bench, reader="scanner", one_reader=True, conversion=0.0002) as lab:
        assert "detectors2" not in lab.bench_file()
        (here / "bench.toml").write_text(lab.bench_file(), encoding="utf-8")
        with Reflectometer.open("bench.toml") as meter:
            bench.generator.tune(2.4e9, -3)
            bench.generator.set_output(True)
            bench.feed.select("2")
            wait_until(time.perf_counter() + 0.002)
            assert meter.detectors.read() == pytest.approx(bench.detectors.read(), rel=0.005, abs=1e-4)


def test_a_fault_names_its_port_and_each_reader_has_its_own_range():
    class Reader(Detectors):
        def __init__(self, full_scale, fails=False):
            self.full_scale, self.fails = full_scale, fails

        def read(self):
            if self.fails:
                raise InstrumentError("no reply")
            return [0.1, 0.2, 0.3, 0.4]

    pair = DetectorPair([Reader(1.0), Reader(0.4)])
    assert (len(pair.read()), pair.status()) == (8, ["saturated"])
    with pytest.raises(InstrumentError, match="port 2: no reply"):
        DetectorPair([Reader(1.0), Reader(1.0, fails=True)]).read()


@pytest.mark.parametrize("command", ["capture 2.4GHz --count 2 -o log.csv", "scan --x 0mm --frequency 2.4GHz"])
def test_commands_for_one_port_say_so(here, command):
    (here / "dual.toml").write_text("[simulator]\ndual = true\n")
    run = sixport(*command.split(), "--bench", "dual.toml")
    assert (run.status, "is for one six-port" in run.err, (here / "log.csv").exists()) == (2, True, False)


def test_parts_that_do_not_belong_together():
    one, two = SimulatedBench(), SimulatedDualBench()
    with pytest.raises(InputError, match="two sets of detectors and a `feed`"):
        Reflectometer(one.generator, (one.detectors, SimulatedBench().detectors))
    with pytest.raises(InputError, match="no position '5' for the state 'far'"):
        Reflectometer(two.generator, two.detectors, feed=two.feed, states={"a": 1, "b": 2, "far": 5}).__enter__()


def test_the_feed_and_a_switch_share_a_board_but_no_pin(here):
    with EmulatedLab(SimulatedDualBench(states=3), switch="board-pins", conversion=0) as lab:
        assert check(here, lab).status == 0
        lab.tables["switch"]["pins"] = [3, 8, 9]
        assert "both use pin 3" in check(here, lab).err
