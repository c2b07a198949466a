"""One diagnosis names the mistakes on one six-port and on two."""

import numpy as np
import pytest

from sixport_daq import CalibrationRejected, calibrate
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.bench import SimulatedDualBench
from tests.benches import dual_standards_of, read_kit, standards_of
from tests.benchmarks.dual import template

ONE = np.array([2.4e9])


@pytest.fixture
def rejected(ports, kit):
    """The rejection, if under each name is connected what another name stands for."""
    bench, read, truth, kit = {
        1: (SimulatedBench, read_kit, standards_of, kit),
        2: (SimulatedDualBench, read_kit, dual_standards_of, template("solt", exact=True)),
    }[ports]

    def run(connected):
        instead = {name: truth(kit)[other] for name, other in connected.items()}
        with pytest.raises(CalibrationRejected) as caught:
            calibrate(read(bench(detector="power", seed=1), kit, ONE, instead=instead), kit, detector="power")
        return caught.value

    return run


@pytest.mark.parametrize("pair", [("open", "load"), ("offset-short", "offset-open")], ids=["gross", "mirroring"])
def test_two_exchanged_standards_are_named(rejected, pair):
    rejection = rejected(dict([pair, pair[::-1]]))
    assert set(rejection.suspects) == set(pair)
    assert "swapped" in str(rejection)
    assert "--exclude" not in str(rejection)


def test_a_wrong_standard_is_named(rejected):
    rejection = rejected({"offset-short": "load"})
    assert rejection.suspects == ("offset-short",)
    assert "--exclude offset-short" in str(rejection)
