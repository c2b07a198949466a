"""Lines to and from a VISA resource."""

import math
import socket
from contextlib import suppress
from functools import partial
from typing import Any

from sixport_daq.core.errors import InputError, InstrumentError
from sixport_daq.drivers.serial_link import ports_found
from sixport_daq.drivers.settings import VisaSettings
from sixport_daq.drivers.tap import Heard, Tap
from sixport_daq.drivers.waiting import wait_for_call

_LONGEST_REPLY = 1 << 17  # a generator's list
_SHORT_WAIT = 2.5  # seconds; a longer one must be possible to cancel


def _visa_status(problem: Exception) -> int | None:
    from pyvisa import VisaIOError

    return problem.error_code if isinstance(problem, VisaIOError) else None


class VisaPort:
    """Its faults give only the cause. The link adds the instrument and the command."""

    def __init__(self, role: str, address: str, settings: VisaSettings, xon_xoff: bool) -> None:
        self._role, self._address, self._settings, self._xon_xoff = role, address, settings, xon_xoff
        self._tap = Tap(role)
        self._resource: Any = None
        self._timeout = settings.timeout

    def open(self) -> None:
        self._tap.open(self._address, self._connect)

    def _connect(self) -> None:
        import pyvisa

        self._timeout, is_serial = self._settings.timeout, self._address.upper().startswith("ASRL")
        milliseconds = math.ceil(1000 * self._timeout)
        try:
            manager = pyvisa.ResourceManager(self._settings.visa_library)  # shared by the process, so never closed
        except (OSError, ValueError) as problem:
            raise InputError(f"no VISA library {self._settings.visa_library!r}: {problem}. Try '@py'.") from problem
        try:
            resource: Any = manager.open_resource(self._address, open_timeout=milliseconds)
            self._resource = resource
            resource.timeout, resource.read_termination = milliseconds, "\n"
            port = getattr(getattr(manager.visalib, "sessions", {}).get(resource.session), "interface", None)
            if isinstance(port, socket.socket):  # pyvisa-py cannot set this, and each write would wait 40 ms
                port.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            elif is_serial:
                if port is not None:
                    port.exclusive = True
                resource.baud_rate = self._settings.baud
                if self._xon_xoff:
                    resource.flow_control = pyvisa.constants.ControlFlow.xon_xoff
        except Exception as problem:  # pyvisa-py raises plain exceptions
            self.close()
            bad_name = _visa_status(problem) == pyvisa.constants.StatusCode.error_invalid_resource_name
            if bad_name or isinstance(problem, pyvisa.rname.InvalidResourceName):
                raise InputError(
                    f"{self._role}: {self._address!r} is no VISA resource. "
                    "Write it like 'TCPIP::192.0.2.10::5025::SOCKET'."
                ) from problem
            ports = f" {ports_found()}" if is_serial else ""
            raise InstrumentError(
                f"cannot connect ({problem}). Check its power, cable and `resource`.{ports}"
            ) from problem

    def close(self) -> None:
        resource, self._resource = self._resource, None
        if resource is not None:
            with suppress(Exception):  # a dead connection may fail in any way
                resource.close()

    def allow(self, timeout: float) -> None:
        self._timeout = timeout
        if self._resource is not None:
            with suppress(Exception):  # a dead connection may fail in any way
                self._resource.timeout = 1000 * timeout

    def write(self, line: str) -> None:
        self._tap.say(line + "\n", partial(self._write, line))

    def _write(self, line: str) -> None:
        try:
            self._resource.write_raw(line.encode() + b"\n")
        except Exception as problem:
            raise InstrumentError(str(problem)) from problem

    def read(self) -> str | None:
        """None if nothing came in time."""
        kind, data = self._tap.hear(self._read)
        return data.decode("ascii", "replace") if kind == "<" else None

    def _read(self) -> Heard:
        try:
            read = partial(self._resource.visalib.read, self._resource.session, _LONGEST_REPLY)
            return "<", bytes((wait_for_call(read) if self._timeout > _SHORT_WAIT else read())[0])
        except Exception as problem:
            from pyvisa.constants import StatusCode

            if _visa_status(problem) == StatusCode.error_timeout:
                return "silence", b""
            raise InstrumentError(str(problem)) from problem
