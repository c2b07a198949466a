"""Emulated power meters and the scanning voltmeter."""

import math
import re
import struct
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from sixport_daq.core.scpi_syntax import HERTZ, ScpiError, boolean, choice, number
from sixport_daq.drivers.waiting import wait_until
from sixport_daq.sim.emulators.scpi import Handler, ScpiInstrument
from sixport_daq.sim.physics import Physics
from sixport_daq.sim.sensor import FULL_SCALE, mistuned

THERMISTOR_INPUT = 105  # of the scanner, if the bench has a thermometer
_LONGEST_LINE = 128  # of the scanner, on a serial line without flow control
_SENSOR = 8  # its number, after those of the detectors
_OVERLOAD = "+9.90000000E+37"
# As the last user stored them: what an offset, a duty cycle and a relative reading multiply the power by.
_FACTORS = {"offset": 10.0, "duty_cycle": 4.0, "display_offset": 2.0, "relative": 5e4}
# By name: the identity, and the number of channels.
METERS = {
    "u2000": ("Keysight Technologies,U2000A,EMULATED{},A1.03.05", 1),
    "e4419b": ("Agilent Technologies,E4419B,EMULATED{},A2.09.01", 2),
    "n1914a": ("Keysight Technologies,N1914A,EMULATED{},A2.01.06", 4),
    "nrp": ("ROHDE&SCHWARZ,NRP18T,EMULATED{},02.30", 1),
    "nrx": ("ROHDE&SCHWARZ,NRX,EMULATED{},02.40", 4),
}


@dataclass
class _Channel:
    detector: int
    frequency: float = 50e6
    continuous: bool = True
    count: int = 4
    auto_count: bool = True
    averaging: bool = True
    source: str = "IMM"  # of its trigger
    offset: bool = False
    duty_cycle: bool = False
    display_offset: bool = False
    relative: bool = False
    zero: float = 0.0
    started: float = 0.0
    ready: float = 0.0
    watts: float | None = None  # None until it has measured at these settings


class EmulatedPowerMeter(ScpiInstrument):
    """`conversion` is the time for each of the averaged readings."""

    def __init__(self, physics: Physics, model: str, detectors: Sequence[int], conversion: float) -> None:
        self._physics, self._conversion, self._is_nrp, self._model = physics, conversion, model.startswith("nr"), model
        self._full_scale = physics.full_scale
        self._channels = [_Channel(detector) for detector in detectors]
        commands: dict[str, Handler] = {
            "INITiate#[:IMMediate]": lambda _, n: self._start(self._channel(n)),
            "INITiate#:CONTinuous": lambda text, n: self._set(n, continuous=boolean(text)),
            "TRIGger#[:SEQuence]:SOURce": lambda text, n: self._set(n, source=choice(text, "IMMediate", "BUS")),
            "TRIGger#[:SEQuence]:COUNt": lambda text, n: self._accept(n, choice(text, "1")),
            "FORMat[:READings][:DATA]": self._set_format,
            "[SENSe#]:AVERage[:STATe]": partial(self._switch, "averaging"),
            "[SENSe#]:CORRection:DCYCle:STATe": partial(self._switch, "duty_cycle"),
            "TRIGger#[:SEQuence]:DELay:AUTO": lambda text, n: self._accept(n, boolean(text)),
            "[SENSe#]:FREQuency": lambda text, n: self._set(n, frequency=number(text, HERTZ)),
            "[SENSe#]:AVERage:COUNt:AUTO": lambda text, n: self._set(n, auto_count=boolean(text)),
            "[SENSe#]:AVERage:COUNt": self._set_count,
            "CALibration#:ZERO:AUTO": self._zero,
            "UNIT#:POWer": lambda text, n: self._units.update({self._window(n): choice(text, "W", "DBM")}),
            "UNIT#:POWer?": lambda _, n: self._units[self._window(n)],
            "FETCh#[:SCALar][:POWer]?": lambda _, n: self._fetch(n),
        }
        if self._is_nrp:
            commands["[SENSe#]:CORRection:OFFSet:STATe"] = partial(self._switch, "offset")
            commands["[SENSe#]:FUNCtion"] = lambda text, n: self._accept(n, choice(text, '"POWer:AVG"'))
            commands["[SENSe#]:AVERage:TCONtrol"] = lambda text, n: self._accept(n, choice(text, "REPeat"))
            commands["[SENSe#]:POWer:AVG:APERture"] = lambda text, n: self._accept(n, number(text))
            commands["STATus:OPERation:CONDition?"] = lambda *_: str(16 * (time.perf_counter() < self._all_ready()))
        else:
            commands["[SENSe#]:CORRection:GAIN2:STATe"] = partial(self._switch, "offset")
            commands["CALCulate#:GAIN:STATe"] = partial(self._switch, "display_offset")
            commands["CALCulate#:RELative:STATe"] = partial(self._switch, "relative")
            commands["CONFigure#[:SCALar][:POWer]"] = self._configure
            commands["READ#[:SCALar][:POWer]?"] = lambda _, n: self._read(n)
        super().__init__(METERS[model][0].format(detectors[0]), commands)
        self._preset()

    def _preset(self) -> None:
        self._channels = [_Channel(channel.detector, zero=channel.zero) for channel in self._channels]
        windows = range(1, max(len(self._channels), 1 if self._is_nrp else 2) + 1)
        self._units = dict.fromkeys(windows, "W" if self._model == "nrp" else "DBM")
        # A window need not show the channel of its own number: the last user may have left it on any.
        self._shown = {window: window if self._is_nrp else 1 for window in windows}
        self._binary = False

    def _restart(self) -> str:
        for channel in self._channels:
            channel.zero = 0.0  # a preset keeps it, a power cut does not
        return super()._restart()

    def misconfigure(self) -> None:
        self._units, self._binary = dict.fromkeys(self._units, "DBM"), True
        for channel in self._channels:
            channel.source, channel.averaging, channel.offset, channel.duty_cycle = "BUS", False, True, True
            channel.display_offset = channel.relative = not self._is_nrp

    def _switch(self, name: str, text: str, suffix: int) -> None:
        self._set(suffix, **{name: boolean(text)})

    def _set_format(self, text: str, _: int) -> None:
        self._binary = choice(text.split(",")[0], "ASCii", "REAL") == "REAL"

    def _channel(self, suffix: int) -> _Channel:
        if not 1 <= suffix <= len(self._channels):
            raise ScpiError(-114, "Header suffix out of range")
        return self._channels[suffix - 1]

    def _window(self, suffix: int) -> int:
        if suffix not in self._shown:
            raise ScpiError(-114, "Header suffix out of range")
        return suffix

    def _accept(self, suffix: int, _: object) -> None:
        self._channel(suffix)

    def _set(self, suffix: int, **changes: object) -> None:
        vars(self._channel(suffix)).update(changes, watts=None, started=0.0)

    def _set_count(self, text: str, suffix: int) -> None:
        if not 1 <= number(text) <= (65_536 if self._is_nrp else 1024):
            raise ScpiError(-222, "Data out of range")
        self._set(suffix, count=int(number(text)), **({} if self._is_nrp else {"auto_count": False}))

    def _configure(self, text: str, window: int) -> None:
        if source := re.search(r"\(@(\d)\)$", text):
            self._channel(int(source[1]))
            self._shown[self._window(window)] = int(source[1])
        self._set(self._shown[self._window(window)], auto_count=True, continuous=False)

    def _zero(self, text: str, suffix: int) -> None:
        choice(text, "ONCE")
        channel = self._channel(suffix)
        if self._physics.now.on:
            raise ScpiError(-231, "Data questionable;ZERO ERROR")
        self._take_zero(channel)
        channel.ready = time.perf_counter() + 20 * self._conversion

    def _take_zero(self, channel: _Channel) -> None:
        channel.zero = float(self._physics.offsets[channel.detector])

    def _sensed(self, channel: _Channel) -> float:
        watts = self._physics.sample(channel.started, channel.ready, [channel.detector])
        return float(watts[channel.detector]) - channel.zero

    def _start(self, channel: _Channel) -> None:
        if channel.continuous:
            raise ScpiError(-213, "Init ignored")
        if channel.source != "IMM":  # it waits for a trigger
            channel.watts = None
            return
        count = 1 if not channel.averaging else 64 if channel.auto_count else channel.count
        channel.started = time.perf_counter()
        channel.ready = channel.started + count * self._conversion
        channel.watts = self._sensed(channel) * mistuned(channel.frequency, self._physics.now.frequency)

    def _all_ready(self) -> float:
        return max(channel.ready for channel in self._channels)

    def _complete(self) -> str:
        wait_until(self._all_ready())
        return "1"

    def _read(self, window: int) -> str:
        self._start(self._channel(self._shown[self._window(window)]))
        return self._fetch(window)

    def _fetch(self, window: int) -> str:
        channel = self._channel(self._shown[self._window(window)])
        if channel.watts is None:
            raise ScpiError(-230, "Data corrupt or stale")
        wait_until(channel.ready)
        in_dbm = self._units[window] == "DBM"
        if (overloaded := channel.watts > self._full_scale) or (in_dbm and channel.watts <= 0):
            cause = "Input Overload" if overloaded else "window log error"
            if not self._is_nrp:
                self.queue(ScpiError(-231, f"Data questionable;{cause}"))
            return _OVERLOAD
        watts = channel.watts * math.prod(factor for name, factor in _FACTORS.items() if getattr(channel, name))
        shown = 10 * math.log10(watts) + 30 if in_dbm else watts
        return "#14" + struct.pack("<f", shown).decode("latin-1") if self._binary else f"{shown:+.8E}"


class EmulatedSensor(EmulatedPowerMeter):
    """A meter whose first channel has the power sensor that serves as a standard. Any other sees no power."""

    def __init__(self, physics: Physics, model: str, conversion: float) -> None:
        super().__init__(physics, model, range(_SENSOR, _SENSOR + METERS[model][1]), conversion)
        self._full_scale = FULL_SCALE

    def _take_zero(self, channel: _Channel) -> None:
        if channel.detector == _SENSOR:
            self._physics.sensor.zero()

    def _sensed(self, channel: _Channel) -> float:
        return self._physics.sensed() if channel.detector == _SENSOR else 0.0


class EmulatedScanner(ScpiInstrument):
    """A 34970A with the detectors on inputs 101 to 104. `conversion` is the time for one input and one mains cycle."""

    terminator = "\r\n"

    def __init__(self, physics: Physics, detectors: Sequence[int], conversion: float) -> None:
        self._physics, self._conversion = physics, conversion
        self._wiring = dict(enumerate(detectors, 101))
        commands: dict[str, Handler] = {
            "CONFigure:VOLTage[:DC]": lambda text, _: self._configure(text),
            "[SENSe]:VOLTage[:DC]:NPLCycles": self._for_inputs("_cycles", number),
            "INPut:IMPedance:AUTO": self._for_inputs("_unloaded", boolean),
            "CONFigure:TEMPerature": lambda text, _: self._configure_thermistor(text),
            "UNIT:TEMPerature": self._for_inputs("_degrees", lambda text: choice(text, "C", "F", "K")),
            "ABORt": lambda *_: setattr(self, "_scanning", False),
            "ROUTe:SCAN": lambda text, _: setattr(self, "_scan", _inputs(text)),
            "ROUTe:SCAN?": lambda *_: self._scan_list(),
            "TRIGger:SOURce": lambda text, _: setattr(self, "_source", choice(text, "IMMediate")),
            "READ?": lambda *_: self._read(),
        }
        for field in ("CHANnel", "TIME", "UNIT", "ALARm"):
            commands[f"FORMat:READing:{field}"] = self._field_switch(field)
        super().__init__("HEWLETT-PACKARD,34970A,EMULATED,13-2-2", commands)
        self._preset()

    def _preset(self) -> None:
        self._scan: list[int] = []
        self._ranges: dict[int, float] = {}
        self._cycles: dict[int, float] = {}
        self._unloaded: dict[int, bool] = {}
        self._degrees: dict[int, str] = {}  # the unit of each input that measures temperature
        self._fields = {"UNIT": True}
        self._scanning = False

    def misconfigure(self) -> None:
        self._scan, self._scanning, self._fields = [110], True, {"UNIT": True, "CHANnel": True}

    def _answer(self, request: str, fail: bool) -> str:
        if len(request) > _LONGEST_LINE:
            self.queue(ScpiError(521, "Input buffer overflow"))
            return ""
        return super()._answer(request, fail)

    def _for_inputs(self, setting: str, read: Callable[[str], object]) -> Handler:
        """For parameters like "10,(@101:104)"."""
        return lambda text, _: getattr(self, setting).update(dict.fromkeys(_inputs(text), read(text.split(",")[0])))

    def _field_switch(self, field: str) -> Handler:
        return lambda text, _: self._fields.update({field: boolean(text)})

    def _new_scan(self, text: str) -> None:
        if self._scanning:
            raise ScpiError(261, "Not able to execute while scan initiated")
        self._scan = _inputs(text)
        self._degrees = {channel: unit for channel, unit in self._degrees.items() if channel not in self._scan}

    def _configure_thermistor(self, text: str) -> None:
        kind, ohms, *_ = *text.split(","), ""
        choice(kind, "THERmistor")
        choice(ohms, "10000")
        self._new_scan(text)
        self._degrees |= dict.fromkeys(self._scan, "C")

    def _temperature(self, channel: int) -> str:
        if channel != THERMISTOR_INPUT or (celsius := self._physics.thermometer()) is None:
            return _OVERLOAD
        shown = {"C": celsius, "F": 1.8 * celsius + 32, "K": celsius + 273.15}[self._degrees[channel]]
        return f"{shown:+.8E}"

    def _configure(self, text: str) -> None:
        wanted = number(text.split(",")[0])
        self._new_scan(text)
        for channel in self._scan:
            self._ranges[channel] = next((volts for volts in (0.1, 1, 10, 100) if wanted <= volts), 300)
            self._cycles[channel], self._unloaded[channel] = 1, False

    def _scan_list(self) -> str:
        listed = f"(@{','.join(map(str, self._scan))})"
        return f"#{len(str(len(listed)))}{len(listed)}{listed}"

    def _read(self) -> str:
        if not self._scan:
            raise ScpiError(-221, "Settings conflict")
        readings = []
        for channel in self._scan:
            started, cycles, wired = time.perf_counter(), self._cycles.get(channel, 1), self._wiring
            ended, volts = started + cycles * self._conversion, 0.0
            if channel in wired:
                volts = self._physics.sample(started, ended, wired.values(), cycles)[wired[channel]]
            volts *= 1 if self._unloaded.get(channel) else 0.999
            wait_until(ended)
            reading = f"{volts:+.8E}" if abs(volts) < 1.2 * self._ranges.get(channel, 300) else _OVERLOAD
            reading = self._temperature(channel) if channel in self._degrees else reading
            readings.append(reading + f" {self._degrees.get(channel, 'VDC')}" * self._fields["UNIT"])
            readings += [str(channel)] * self._fields.get("CHANnel", False)
        return ",".join(readings)


def _inputs(text: str) -> list[int]:
    """In rising order, whatever order they are listed in."""
    if not (listed := re.search(r"\(@(\d{3}(?:[:,]\d{3})*)\)$", text.replace(" ", ""))):
        raise ScpiError(-102, "Syntax error")
    spans = [span.split(":") for span in listed[1].split(",")]
    return sorted({channel for span in spans for channel in range(int(span[0]), int(span[-1]) + 1)})
