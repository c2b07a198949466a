"""A power sensor as one more standard: whether the bench and the kit agree on it, and reading it."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from sixport_daq.calibration import Kit
from sixport_daq.calibration.known.kit import on_each_port
from sixport_daq.core.errors import InputError, InstrumentError
from sixport_daq.core.readings import Row
from sixport_daq.core.units import format_frequency
from sixport_daq.drivers import Sensor

_CLEAR_STEP = 2.0  # dB between two levels, which even a generator with a knob gets half right
_MOST_LOSS = 60.0  # dB from the generator to the test port


class SensorReader:
    """The rig closes it after a fault. The next reading then opens and zeroes it again."""

    def __init__(self, sensor: Sensor) -> None:
        if not isinstance(sensor, Sensor):
            raise InputError(f"`sensor` must be a sixport_daq.drivers.Sensor, not {sensor!r}.")
        self.sensor, self.zeroed = sensor, False
        self._opened = False
        self._identity: str | None = None
        self._frequency: float | None = None

    def open(self) -> dict[str, Any]:
        """Returns what is stored with its readings."""
        if not self._opened:
            self._opened = True
            self.sensor.open()
        identity = self.sensor.identity or type(self.sensor).__name__
        if self._identity not in (None, identity):
            raise InstrumentError(f"after reconnecting, {identity} answers in place of {self._identity}.")
        self._identity = identity
        return {"sensor": identity, "sensor_settings": dict(self.sensor.settings)}

    def close(self) -> None:
        if self._opened:
            self._opened, self.zeroed, self._frequency = False, False, None
            with suppress(InstrumentError, OSError):
                self.sensor.close()

    def release(self) -> None:
        """After a calibration. The next may have another sensor."""
        self.close()
        self._identity = None

    def prepare(self, frequency: float, go_dark: Callable[[], None]) -> None:
        self.open()
        if not self.zeroed:
            go_dark()
            self.sensor.zero()
            self.zeroed = True
        if frequency != self._frequency:
            self.sensor.prepare(frequency)
            self._frequency = frequency

    def beside(self, read: Callable[[], Row]) -> Row:
        """The sensor and the detectors measure at the same time. Noise can leave it no power to state in dBm."""
        self.sensor.trigger()
        row, watts = read(), float(self.sensor.read())
        return row._replace(sensor=10 * math.log10(watts) + 30 if 0 < watts < math.inf else math.nan)


def has_sensor(kit: Kit, load: str) -> bool:
    return any(kit.standards[name].is_sensor for name in on_each_port(kit, load))


def on_port_one(kit: Kit, name: str) -> str:
    """A dual six-port's load for this standard. There is one sensor, so the other port gets the kit's match."""
    if not kit.standards[name].is_sensor:
        return name
    others = {other: one for other, one in kit.standards.items() if not (one.is_sensor or one.verification)}
    matches = [other for other, one in others.items() if one.kind == "load" and not one.behind]
    return f"{name}/{matches[0]}" if matches else name


def sensor_problem(point: Sequence[Row]) -> str | None:
    """Of the sensor's readings at one frequency, in the state of a feed that sends it most."""
    state = max(point, key=lambda row: -math.inf if math.isnan(row.sensor) else row.sensor).state
    read = {row.level: row.sensor for row in point if row.state == state}
    top = max(read)
    where = f"at {format_frequency(point[0].frequency)} and {top:g} dBm"
    if not read[top] > top - _MOST_LOSS:
        return f"The power sensor reads no power, or is overloaded, {where}. Check that it is on the test port."
    lower = max((level for level in read if level <= top - _CLEAR_STEP), default=None)
    if lower is not None and not 0.5 < (read[top] - read[lower]) / (top - lower) < 1.5:
        return (
            f"The power sensor does not follow the generator's level {where}. Check that it is on the test port, "
            "and that the power there is within its range."
        )
    return None
