from contextlib import closing, contextmanager

import pytest

from sixport_daq import InputError, InstrumentError
from sixport_daq.drivers.minicircuits import RcSettings, RcSwitch
from sixport_daq.sim.emulators.switches import EmulatedRcSwitch
from sixport_daq.sim.emulators.wire import LOOPBACK, Server


def settings(positions, port=f"socket://{LOOPBACK}:0"):
    duts = {f"dut {place}": position for place, position in enumerate(positions)}
    return RcSettings(driver="mini-circuits", port=port, duts=duts, timeout=0.5)


@contextmanager
def connected(model, positions):
    server = Server(box := EmulatedRcSwitch(model, lambda *_: None))
    try:
        with closing(RcSwitch(settings(positions, f"socket://{LOOPBACK}:{server.address}"))) as switch:
            switch.open()
            yield box, switch
    finally:
        server.stop()
        server.join()


@pytest.mark.parametrize(
    ("model", "ways"),
    [
        ("RC-1SP4T-A18", {"4": [4], "a1": [1]}),
        ("RC-2SP6T-A12", {"A6 B2": [6, 2], "5": [5, 2], "A6, B1": [6, 1]}),
        ("RC-4SPDT-A18", {"A2 D2": [2, 1, 1, 2], "A1 B2": [1, 2, 1, 2], "A2 D1": [2, 2, 1, 1]}),
    ],
)
def test_each_kind_of_box_moves_and_tells_where_it_is(model, ways):
    with connected(model, ways) as (box, switch):
        assert switch.identity == f"Mini-Circuits,{model},00000000001"
        for position, ports in ways.items():
            assert switch.position() != position
            switch.select(position)
            assert (switch.position(), list(box.ports.values())) == (position, ports)
        assert box.refused == []


def test_faults_are_named_and_a_late_reply_is_not_taken_for_a_position():
    with connected("RC-1SP4T-A18", [1, 2]) as (box, switch):
        box.lateness = 0.6
        box.inject("late")
        with pytest.raises(InstrumentError, match="no reply in time to 'SP4TA:STATE:2'"):
            switch.select("2")
        assert switch.position() == "2"
        box.powered = False
        with pytest.raises(InstrumentError, match=r"answers '0'.*24 V"):
            switch.select("1")


@pytest.mark.parametrize(
    ("model", "position", "message"),
    [
        ("RC-1SP4T-A18", 5, "ports 1 to 4"),
        ("RC-1SP4T-A18", "B1", "switches A with"),
        ("RC-2MTS-18", 1, "not supported"),
    ],
)
def test_what_the_box_lacks_is_refused_on_connecting(model, position, message):
    with pytest.raises(InputError, match=message), connected(model, [position]):
        pass


@pytest.mark.parametrize(
    ("positions", "message"),
    [
        (["A1", "B1"], "no switch parts"),
        ([1, "A1"], "no switch parts"),
        (["A1 A2"], "cannot read"),
        ([0], "cannot read"),
    ],
)
def test_positions_that_cannot_be_told_apart_or_read(positions, message):
    with pytest.raises(ValueError, match=message):
        settings(positions)
