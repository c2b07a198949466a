from contextlib import closing

import pytest

from sixport_daq.control.controller import Controller


@pytest.fixture
def controller(calibration):
    with closing(Controller("sim", calibration, None)) as controller:
        yield controller
