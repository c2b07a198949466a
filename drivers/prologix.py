"""Lines to and from a GPIB instrument behind a Prologix adapter, USB or Ethernet.

Protocol: the adapters' commands as used by pyvisa-py (prologix.py) and described by the compatible AR488's manual
(github.com/Twilight-Logic/AR488). pyvisa-py's own support is not used: its adapter gives up a read after 50 ms.
"""

import re
import time

from sixport_daq.core.errors import InputError, InstrumentError
from sixport_daq.drivers.serial_link import SerialLink, SharedPort

PREFIX = "PROLOGIX::"
_RESOURCE = re.compile(rf"{PREFIX}((?:socket://[^/]+:\d+|(?!.*://).+))::(\d{{1,2}})", re.I)
_HIGHEST_ADDRESS = 30
_BAUD = 115_200  # the adapter ignores it
_READ_TIME = 0.5  # seconds for which the adapter listens; a longer wait is several of these, so RF off gets between
_TRANSIT = 0.25  # seconds from the adapter to this program, at most
_SETUP = ("mode 1", "auto 0", "eoi 1", "eos 2", "eot_enable 0", f"read_tmo_ms {1000 * _READ_TIME:.0f}")
_SPECIAL = re.compile(r"[\r\n\x1b+]")  # the adapter drops these unless ESC comes before


class _Adapter(SharedPort):
    """It takes one connection, which all instruments on its bus share."""

    def __init__(self, port: str, timeout: float) -> None:
        super().__init__(SerialLink("Prologix adapter", port, _BAUD, timeout))
        self._address: int | None = None

    def open(self, timeout: float) -> None:
        self._address = None
        self.link.open()
        # Without `savecfg 0` a Prologix writes each setting and each change of address to its EEPROM. An AR488 does
        # not, and takes that very command as the order to write.
        setup = _SETUP if self._is_ar488(timeout) else ("savecfg 0", *_SETUP)
        self.link.write("".join(f"++{command}\n" for command in setup))
        self._version(timeout)

    def _version(self, timeout: float) -> str:
        """Asked again and again, as opening the port restarts an Arduino."""
        deadline = time.perf_counter() + timeout
        while (now := time.perf_counter()) < deadline:
            self.link.write("\n++ver\n")
            for line in self.link.lines(now + _READ_TIME + _TRANSIT):
                if "GPIB" in line.upper():
                    return line
        raise self.link.failed("no proper reply", "++ver", "Check that this port is the adapter's.")

    def _is_ar488(self, timeout: float) -> bool:
        if "AR488" in self._version(timeout):
            return True
        self.link.discard()
        self.link.write("++ver real\n")  # many are given a Prologix's name, for programs that look for it
        return "AR488" in (self.link.read_line(time.perf_counter() + _TRANSIT) or "")

    def write(self, address: int, line: str) -> None:
        selection, self._address = f"++addr {address}\n" * (address != self._address), None
        self.link.write(f"{selection}{line}\n")
        self._address = address


_adapters: dict[str, _Adapter] = {}  # those in use, by port


class PrologixPort:
    def __init__(self, role: str, resource: str, timeout: float) -> None:
        parts = _RESOURCE.fullmatch(resource)
        if not parts or int(parts[2]) > _HIGHEST_ADDRESS:
            raise InputError(
                f"{role}: cannot use {resource!r}. Write the adapter's port and a GPIB address up to "
                f"{_HIGHEST_ADDRESS}, like '{PREFIX}COM3::19' or '{PREFIX}socket://192.0.2.10:1234::19'."
            )
        self._port, self._address, self._timeout = parts[1], int(parts[2]), timeout

    @property
    def _adapter(self) -> _Adapter:
        if not (adapter := _adapters.get(self._port)):
            raise InstrumentError("not connected")
        return adapter

    def open(self) -> None:
        adapter = _adapters.setdefault(self._port, _Adapter(self._port, self._timeout))
        with adapter.lock:
            adapter.users.add(self)
            adapter.open(self._timeout)  # even if others use it: the fault may have been the adapter's
            adapter.write(self._address, "++clr")  # drops a reply that nobody fetched

    def close(self) -> None:
        if (adapter := _adapters.get(self._port)) and adapter.leave(self):
            del _adapters[self._port]

    def allow(self, timeout: float) -> None:
        self._timeout = timeout

    def write(self, line: str) -> None:
        with (adapter := self._adapter).lock:
            adapter.write(self._address, _SPECIAL.sub("\x1b\\g<0>", line))

    def read(self) -> str | None:
        """None if nothing came in time."""
        deadline = time.perf_counter() + self._timeout
        while True:
            with (adapter := self._adapter).lock:
                adapter.link.discard()  # it may be another instrument's
                adapter.write(self._address, "++read eoi")
                line = adapter.link.read_line(time.perf_counter() + _READ_TIME + _TRANSIT)
            if line is not None or time.perf_counter() > deadline:
                return line
