"""Four power readings over VISA: from four sensors, two dual meters or one four-channel meter. Or one, as a standard.

Protocol:
- Keysight: the guides of the E4418B, N1911A and U2000, and py/test/rf/n1914a.py in github.com/arccode/factory.
- R&S: the NRP manual (1177.5079.02), github.com/Rohde-Schwarz/Examples (Powersensors) and github.com/usnistgov/rminstr.
Not checked against these: SENS:SPE, channels 3 and 4 of the N1914A, and the suffixes of the NRP2 and NRX.
"""

import math
import time
from collections.abc import Sequence
from typing import Annotated, Literal

from pydantic import Field, field_validator

from sixport_daq.core.messages import Wire
from sixport_daq.drivers.interfaces import Reader, Sensor, in_detector_order
from sixport_daq.drivers.registry import driver
from sixport_daq.drivers.scpi_dialect import Command, Dialect, Dialects, pick_dialect, template
from sixport_daq.drivers.scpi_link import QueuedError, ScpiLink, send_if_known
from sixport_daq.drivers.settings import Address, DetectorSettings, DriverSettings, MainsSettings, Timeout, VisaSettings
from sixport_daq.drivers.waiting import pause

_PER_AVERAGE = 0.05  # seconds, at the meters' normal rate
_MEASURING = 1 << 4


ChannelCommand = Annotated[str, template("n", "channel", "count")]


class MeterDialect(Dialect):
    """{n} is the channel's suffix, which is left out on a meter with one channel; {channel} is always a number."""

    # What would scale, delay or recode a reading. Each is sent, unless the model reports that it lacks it.
    states: tuple[ChannelCommand, ...] = (
        *("FORM ASC", "SENS{n}:MRAT NORM", "SENS{n}:SPE 20", "SENS{n}:AVER:STAT ON"),
        *("SENS{n}:CORR:GAIN2:STAT OFF", "SENS{n}:CORR:DCYC:STAT OFF", "CALC{n}:GAIN:STAT OFF", "CALC{n}:REL:STAT OFF"),
    )
    setup: tuple[ChannelCommand, ...] = (
        "INIT{n}:CONT OFF",
        "CONF{n} DEF,DEF,(@{channel})",  # ties the display window to the channel, and turns auto-averaging on
        "UNIT{n}:POW W",
        "TRIG{n}:SOUR IMM",
        "TRIG{n}:DEL:AUTO ON",
        "SENS{n}:AVER:COUN {count}",
    )
    frequency: Annotated[str, template("n", "hz")] = "SENS{n}:FREQ {hz}"
    aperture: Annotated[str, template("n", "seconds")] = ""  # for `mains`; empty if the model has no such setting
    trigger: ChannelCommand = "INIT{n}"
    busy_query: Command = ""  # bit 4 is set while measuring
    fetch: ChannelCommand = "FETC{n}?"
    unit_query: ChannelCommand = "UNIT{n}:POW?"
    zero: ChannelCommand = "CAL{n}:ZERO:AUTO ONCE"


_NRP = (
    "INIT{n}:CONT OFF",
    'SENS{n}:FUNC "POW:AVG"',
    "SENS{n}:AVER:COUN:AUTO OFF",
    "SENS{n}:AVER:COUN {count}",
    "SENS{n}:AVER:TCON REP",
)
_NRP_STATES = (
    *("FORM ASC", "UNIT{n}:POW W", "TRIG{n}:SOUR IMM", "TRIG{n}:COUN 1", "SENS{n}:AVER:STAT ON"),
    *("SENS{n}:CORR:OFFS:STAT OFF", "SENS{n}:CORR:DCYC:STAT OFF"),
)
_ROHDE = {"states": _NRP_STATES, "setup": _NRP, "aperture": "SENS{n}:POW:AVG:APER {seconds}"}
METERS: Dialects = {
    "nrp-base": (r"^rohde.*,\s*nr[px]2?\s*,", _ROHDE),
    "nrp": (r"^rohde", _ROHDE | {"busy_query": "STAT:OPER:COND?"}),
    "keysight": ("", {}),
}


class _MeterKeys(VisaSettings, MainsSettings):
    averages: int = Field(4, ge=1, le=65_536)
    zero: bool = True
    zero_time: Timeout = 45.0  # at most, for one channel
    dialect: Literal["keysight", "nrp", "nrp-base"] | None = None
    commands: MeterDialect = MeterDialect()


class SensorSettings(DriverSettings, _MeterKeys):
    resource: Address
    channel: int | None = Field(None, ge=1, le=4)  # on a meter that has several


class MeterSettings(DetectorSettings, _MeterKeys):
    resources: tuple[Address, ...]
    law: Literal["power"] = "power"

    @field_validator("resources")
    @classmethod
    def _four_channels(cls, resources: tuple[str, ...]) -> tuple[str, ...]:
        if len(resources) not in (1, 2, 4) or len({name.upper() for name in resources}) < len(resources):
            raise ValueError("list four different sensors, two dual meters or one four-channel meter.")
        return resources


class _Meter:
    def __init__(self, resource: str, settings: _MeterKeys, suffixes: Sequence[int | None]) -> None:
        """`suffixes` are the numbers of the channels to use, or None for a meter's only one."""
        self.link = ScpiLink("power meter", resource, settings, self._dialect_for)
        self._has_units = True
        self.commands, self._settings = settings.commands, settings
        self.channels, self._suffixes = len(suffixes), suffixes
        self._aperture = settings.mains_periods / settings.mains if settings.mains else 0.0

    def each(self, *templates: str, hz: str = "") -> list[str]:
        fields = {"count": self._settings.averages, "hz": hz, "seconds": f"{self._aperture:.6g}"}
        return [
            command.format(n=suffix or "", channel=suffix or 1, **fields)
            for suffix in self._suffixes
            for command in templates
            if command
        ]

    def _dialect_for(self, identity: str) -> Dialect:
        self.commands = pick_dialect(METERS, identity, self._settings.dialect, self._settings.commands)[1]
        return self.commands

    def open(self) -> None:
        self.link.open()
        if self._aperture and not self.commands.aperture:
            raise self.link.refusal(
                "it has no aperture that `mains` could set. Remove that key and raise `averages`, or give the "
                "model's command as `aperture` in `commands`."
            )
        states = dict.fromkeys(self.each(*self.commands.states))
        lacking = [command for command in states if not send_if_known(self.link, command)]
        self._has_units = not any(command.startswith("UNIT") for command in lacking)  # older sensors know only watts
        self.link.ask(*self.each(*self.commands.setup, self.commands.aperture if self._aperture else ""))

    def fetch(self) -> tuple[list[float], bool]:
        """Watts for each channel, and whether the meter reported an overload."""
        # A sensor that chops takes two apertures for each average.
        duration, overloaded = (_PER_AVERAGE + 2 * self._aperture) * self._settings.averages, False
        deadline = time.perf_counter() + duration + self._settings.timeout
        try:
            while self.commands.busy_query and self._busy():
                if time.perf_counter() > deadline:
                    raise self.link.error(
                        Wire(repr(self.commands.busy_query), "it"), " shows no end of measuring. Raise `timeout`."
                    )
                pause(0.001)
            with self.link.patience(duration):
                # The unit is asked each time: after a preset, dBm would pass for watts.
                units = self.each(self.commands.unit_query) if self._has_units else []
                replies = self.link.ask(*self.each(self.commands.fetch), *units)
        except QueuedError as problem:
            if "overload" not in problem.entry.lower():
                raise
            replies, overloaded = problem.replies, True
        if any(unit.upper() != "W" for unit in replies[self.channels :]):
            raise self.link.error(f"{self.commands.unit_query!r} is no longer W. Check that nothing else controls it.")
        watts = [self.link.number(reply.split(",")[0]) for reply in replies[: self.channels]]
        return watts + [math.nan] * (self.channels - len(watts)), overloaded

    def _busy(self) -> bool:
        # Not through `ask`: its *OPC? would wait for the very measurement that is being polled.
        return bool(int(self.link.number(self.link.query(self.commands.busy_query))) & _MEASURING)


class _Meters:
    """What a set of detectors and a sensor have in common."""

    def __init__(self, settings: _MeterKeys, resources: Sequence[str], suffixes: Sequence[int | None]) -> None:
        self._settings = settings
        self._meters = [_Meter(resource, settings, suffixes) for resource in resources]
        self._hertz = ""
        self._before: Sequence[object] = ()

    def open(self) -> None:
        for meter in self._meters:
            meter.open()
        self.identity = "; ".join(meter.link.identity for meter in self._meters)

    def close(self) -> None:
        for meter in self._meters:
            meter.link.close()

    def zero(self) -> None:
        meters = [meter for meter in self._meters if self._settings.zero and meter.commands.zero]
        for meter in meters:
            meter.link.send(*meter.each(meter.commands.zero))
        for meter in meters:
            with meter.link.patience(self._settings.zero_time * meter.channels):
                meter.link.ask()

    def prepare(self, frequency: float) -> None:
        self._hertz = f"{frequency:.0f}"
        for meter in self._meters:
            meter.link.send(*meter.each(meter.commands.frequency, hz=self._hertz))

    def trigger(self) -> None:
        for meter in self._meters:
            meter.link.send(*meter.each(meter.commands.trigger))

    def fetch(self) -> tuple[list[float], bool]:
        """Watts for each channel, and whether any meter reported an overload."""
        fetched = [meter.fetch() for meter in self._meters]
        # A meter that missed its commands answers with its last result, to the last digit. So that is asked for again.
        for place, meter in enumerate(self._meters):
            if self._hertz and fetched[place] in self._before[place : place + 1]:
                meter.link.send(*meter.each(meter.commands.frequency, hz=self._hertz))
                meter.link.send(*meter.each(meter.commands.trigger))
                fetched[place] = meter.fetch()
        self._before = fetched
        return [value for watts, _ in fetched for value in watts], any(overloaded for _, overloaded in fetched)


@driver("power-meters", MeterSettings)
class PowerMeters(_Meters, Reader):
    unit, law = "W", "power"

    def __init__(self, settings: MeterSettings) -> None:
        each = 4 // len(settings.resources)
        super().__init__(settings, settings.resources, range(1, each + 1) if each > 1 else [None])
        self._channels = settings.channels
        self.settings = settings.model_dump(include={"channels", "averages"}) | settings.mains_keys

    def open(self) -> None:
        super().open()
        self.offers = ("mains",) if all(meter.commands.aperture for meter in self._meters) else ()

    def read(self) -> Sequence[float]:
        watts, self._saturated = self.fetch()
        return in_detector_order(watts, self._channels)


@driver("power-meter", SensorSettings)
class PowerSensor(_Meters, Sensor):
    def __init__(self, settings: SensorSettings) -> None:
        super().__init__(settings, [settings.resource], [settings.channel])
        self.settings = settings.model_dump(include={"channel", "averages"}) | settings.mains_keys

    def read(self) -> float:
        [watts], overloaded = self.fetch()
        return math.nan if overloaded else watts
