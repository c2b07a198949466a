"""The tutorial's files, and comparing junctions from each kind of source."""

import numpy as np
import skrf

from sixport_daq.sim import SimulatedBench
from tests.designer import write_s6p
from tests.helpers import sixport


def test_the_demo_never_replaces_a_log_of_ones_own(here):
    assert sixport("demo", "--student", "new").status == sixport("demo", "--student", "new").status == 0
    (here / "short.txt").write_text("1,2,3,4")
    run = sixport("demo", "--student", ".")
    assert (run.status, "short.txt is already there" in run.err) == (2, True)
    assert [path.read_text() for path in here.glob("*.*")] == ["1,2,3,4"]


def test_a_junction_is_rated_alike_in_pairs_and_with_its_ports_in_another_order(here):
    def rating(*arguments):
        run = sixport("junction", *arguments)
        assert run.status == 0, run.err
        return run.out.splitlines()[1].split()[-9:]

    hertz = np.linspace(2e9, 2.8e9, 3)
    write_s6p("whole.s6p", SimulatedBench(), hertz, error=0)
    write_s6p("mixed.s6p", SimulatedBench(), hertz, error=0, order=[2, 0, 1, 3, 4, 5])
    whole = skrf.Network("whole.s6p")
    for first, second in zip(*np.triu_indices(6, 1), strict=True):
        whole.subnetwork([first, second]).write_touchstone(f"p{first + 1}-p{second + 1}.s2p")
    expected = rating("whole.s6p")
    assert rating("mixed.s6p", "ring", "--ports", "D3,source,dut,D4,D5,D6") == expected
    assert rating(*here.glob("*.s2p")) == expected
    assert rating("ring@915MHz")[-1] == "MHz"
