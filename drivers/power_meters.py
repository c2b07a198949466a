"""Four power readings over VISA: from four sensors, two dual meters or one four-channel meter."""

import math
import time
from collections.abc import Sequence

from sixport_daq.config.bench import MeterSettings
from sixport_daq.config.dialects import METERS, Dialect, pick_dialect
from sixport_daq.drivers.interfaces import Detectors, in_detector_order
from sixport_daq.drivers.scpi_link import QueuedError, ScpiLink
from sixport_daq.drivers.scpi_states import send_if_known
from sixport_daq.drivers.waiting import pause

_PER_AVERAGE = 0.05  # seconds, at the meters' normal rate
_MEASURING = 1 << 4


class _Meter:
    def __init__(self, resource: str, settings: MeterSettings) -> None:
        self.link = ScpiLink("power meter", resource, settings, self._dialect_for)
        self._has_units = True
        self.commands, self._settings = settings.commands, settings
        self.channels = 4 // len(settings.resources)

    def each(self, *templates: str, hz: str = "") -> list[str]:
        return [
            template.format(
                n=channel if self.channels > 1 else "", channel=channel, count=self._settings.averages, hz=hz
            )
            for channel in range(1, self.channels + 1)
            for template in templates
            if template
        ]

    def _dialect_for(self, identity: str) -> Dialect:
        self.commands = pick_dialect(METERS, identity, self._settings.dialect, self._settings.commands)[1]
        return self.commands

    def open(self) -> None:
        self.link.open()
        states = dict.fromkeys(self.each(*self.commands.states))
        lacking = [command for command in states if not send_if_known(self.link, command)]
        self._has_units = not any(command.startswith("UNIT") for command in lacking)  # older sensors know only watts
        self.link.ask(*self.each(*self.commands.setup))

    def fetch(self) -> tuple[list[float], bool]:
        """Watts for each channel, and whether the meter reported an overload."""
        duration, overloaded = _PER_AVERAGE * self._settings.averages, False
        deadline = time.perf_counter() + duration + self._settings.timeout
        try:
            while self.commands.busy_query and self._busy():
                if time.perf_counter() > deadline:
                    raise self.link.error(f"{self.commands.busy_query!r} shows no end of measuring. Raise `timeout`.")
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


class PowerMeters(Detectors):
    unit, law = "W", "power"

    def __init__(self, settings: MeterSettings) -> None:
        self._settings = settings
        self._meters = [_Meter(resource, settings) for resource in settings.resources]
        self._overloaded = False
        self.settings = settings.model_dump(include={"channels", "averages"})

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
        for meter in self._meters:
            meter.link.send(*meter.each(meter.commands.frequency, hz=f"{frequency:.0f}"))

    def trigger(self) -> None:
        for meter in self._meters:
            meter.link.send(*meter.each(meter.commands.trigger))

    def read(self) -> Sequence[float]:
        fetched = [meter.fetch() for meter in self._meters]
        self._overloaded = any(overloaded for _, overloaded in fetched)
        return in_detector_order([value for watts, _ in fetched for value in watts], self._settings.channels)

    def status(self) -> Sequence[str]:
        return ["saturated"] if self._overloaded else []
