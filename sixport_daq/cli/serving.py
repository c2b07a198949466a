"""The command that serves a bench."""

import os
import socket
import time
import warnings
from contextlib import ExitStack, closing
from typing import Annotated

import sixport_daq as daq
from sixport_daq.cli import options as o
from sixport_daq.cli.console import tell
from sixport_daq.core.errors import InputError

_LOOPBACK = "127.0.0.1"  # both servers command RF, and neither asks who is calling


def _listener(port: int, option: str) -> socket.socket:
    try:
        return socket.create_server((_LOOPBACK, port))
    except OSError as problem:
        cause = os.strerror(problem.errno or 0)
        raise InputError(f"cannot serve on port {port} ({cause}). Choose another with {option}.") from problem


def serve(
    bench: o.Bench,
    cal: o.Cal = None,
    kit: Annotated[str | None, o.file("For calibrating; else the calibration's kit.")] = None,
    port: Annotated[int, o.value("N", "On this computer; 0 picks a free one.", min=0, max=65_535)] = 8642,
    scpi_port: Annotated[
        int | None, o.value("N", "Also answer as a network analyser; 5025 is usual.", min=0, max=65_535)
    ] = None,
) -> None:
    """Serve a live page, and SCPI if asked, until Ctrl-C."""
    from sixport_daq.control.controller import Controller
    from sixport_daq.scpi.server import ScpiServer

    lacking = ""
    try:
        from sixport_daq.web.server import run
    except ModuleNotFoundError as problem:
        lacking = (
            f'the live page needs {problem.name}. Install the extra: pip install ".[web]" in the project\'s folder.'
        )
        if scpi_port is None:
            raise InputError(lacking) from problem
    stored = (daq.Calibration.load(cal) if cal else None, daq.Kit.load(kit) if kit else None)
    with ExitStack() as stack:
        page = None if lacking else stack.enter_context(_listener(port, "--port"))
        scpi = None if scpi_port is None else stack.enter_context(_listener(scpi_port, "--scpi-port"))
        controller = stack.enter_context(closing(Controller(bench, *stored)))

        def show(message: object, *_: object, **__: object) -> None:
            tell(f"warning: {message}")
            controller.notice(str(message))

        def announce() -> None:
            if page:
                tell(f"Open http://{_LOOPBACK}:{page.getsockname()[1]}/ in a browser. Ctrl-C stops the server.")
            if scpi:
                tell(f"SCPI is at TCPIP::{_LOOPBACK}::{scpi.getsockname()[1]}::SOCKET; lines end with a line feed.")

        warnings.showwarning = show
        if scpi:
            stack.enter_context(closing(ScpiServer(controller, scpi)))
        if page:
            return run(controller, page, announce)
        announce()
        tell(f"There is no page, as {lacking}")
        while True:
            time.sleep(1)  # Windows lets Ctrl-C end a sleep, but not a wait for a lock
