import socket
from contextlib import ExitStack, closing
from dataclasses import dataclass

import pytest
import pyvisa

from sixport_daq.control.controller import Controller
from sixport_daq.scpi.server import ScpiServer


@dataclass
class Served:
    controller: Controller
    port: int
    stack: ExitStack

    @property
    def address(self):
        return f"TCPIP::127.0.0.1::{self.port}::SOCKET"

    @property
    def bench(self):
        return self.controller._jobs._simulator()

    def open(self):
        manager = pyvisa.ResourceManager("@py")
        return self.stack.enter_context(manager.open_resource(self.address, read_termination="\n", timeout=60_000))

    def socket(self):
        return self.stack.enter_context(socket.create_connection(("127.0.0.1", self.port), timeout=60))


@pytest.fixture
def serve():
    with ExitStack() as stack:

        def start(bench, calibration):
            controller = stack.enter_context(closing(Controller(bench, calibration, None)))
            listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
            stack.enter_context(closing(ScpiServer(controller, listener)))
            return Served(controller, listener.getsockname()[1], stack)

        yield start


@pytest.fixture
def served(serve, calibration):
    return serve("sim", calibration)


@pytest.fixture
def vna(served):
    return served.open()
