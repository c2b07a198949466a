"""Detector voltages from a scanning voltmeter: the 34970A, 34972A or DAQ970A.

Protocol: the manuals of the 34970A and 34972A, and Keysight_3497xA_protocol_SCPI.py in
github.com/Dennis-van-Gils/python-dvg-devices. Not checked against these: NPLC, INP:IMP and FORM:READ.
"""

import math
import re
from collections.abc import Sequence
from typing import Annotated, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from sixport_daq.core.readings import DETECTORS
from sixport_daq.drivers.interfaces import Reader, in_detector_order
from sixport_daq.drivers.link import Linked
from sixport_daq.drivers.registry import driver
from sixport_daq.drivers.scpi_dialect import Dialect
from sixport_daq.drivers.scpi_link import ScpiLink
from sixport_daq.drivers.settings import Address, DetectorSettings, MainsSettings, ManyChannels, VisaSettings, Volts

_OVER_RANGE = 1.2
_MAINS_PERIOD, _SWITCHING = 0.02, 0.03


ScannerInput = Annotated[int, Field(ge=101, le=399)]


class ScannerSettings(DetectorSettings, VisaSettings, MainsSettings):
    resource: Address
    channels: ManyChannels = DETECTORS
    inputs: tuple[ScannerInput, ...] = Field((101, 102, 103, 104), validate_default=True)
    range: Volts = 1.0
    nplc: float = Field(1.0, ge=0.02, le=200)
    thermometer: ScannerInput | None = None  # the input with a 10 kΩ thermistor

    @field_validator("inputs")
    @classmethod
    def _one_for_each_detector(cls, inputs: tuple[int, ...], info: ValidationInfo) -> tuple[int, ...]:
        if not len(inputs) == len(set(inputs)) == len(info.data.get("channels", inputs)):
            raise ValueError("list four different channels, like [101, 102, 103, 104]; eight if `channels` has eight.")
        return inputs

    @model_validator(mode="after")
    def _thermometer_apart(self) -> Self:
        if self.thermometer in self.inputs:
            raise ValueError(f"`thermometer` is {self.thermometer}, which is a detector's input. Give it its own.")
        return self

    @model_validator(mode="after")
    def _whole_periods(self) -> Self:
        if self.mains and self.nplc % 1:
            raise ValueError(f"nplc = {self.nplc:g} is no whole number of periods, as `mains` asks. Remove `nplc`.")
        return self


@driver("scanner", ScannerSettings)
class Scanner(Linked[ScpiLink], Reader):
    ranges = (0.1, 1.0, 10.0, 100.0, 300.0)
    offers = ("mains",)

    def __init__(self, settings: ScannerSettings) -> None:
        self._settings = settings
        self._link = ScpiLink("scanner", settings.resource, settings, lambda _: Dialect(), xon_xoff=True)
        # The instrument scans in rising order, whatever order it is given.
        self._inputs, self._channels = zip(*sorted(zip(settings.inputs, settings.channels, strict=True)), strict=True)
        self._scanned = sorted([*self._inputs, *filter(None, [settings.thermometer])])
        self._warned = False
        # It rounds a range up.
        in_use = min((volts for volts in self.ranges if volts >= settings.range), default=settings.range)
        self.law, self.full_scale = settings.law, _OVER_RANGE * in_use
        self.settings = settings.model_dump(include={"channels", "inputs", "range"})
        # It finds the mains frequency itself, so `mains` is only another way to give `nplc`.
        self._nplc = max(settings.nplc, float(settings.mains_periods)) if settings.mains else settings.nplc
        self.settings |= {"nplc": self._nplc}

    def open(self) -> None:
        super().open()
        inputs, thermometer = _listed(self._inputs), self._settings.thermometer
        # One at a time: without flow control, a serial line takes 128 characters at most.
        for command in (
            "ABOR",  # a scan that is still running refuses all settings
            f"CONF:VOLT:DC {self._settings.range:g},{inputs}",  # first, as it resets the channels' other settings
            f"VOLT:DC:NPLC {self._nplc:g},{inputs}",
            f"INP:IMP:AUTO ON,{inputs}",  # 10 MΩ would load a diode
            *([f"CONF:TEMP THER,10000,(@{thermometer})", f"UNIT:TEMP C,(@{thermometer})"] if thermometer else []),
        ):
            self._link.ask(command)
        self._link.ask(*(f"FORM:READ:{extra} OFF" for extra in ("CHAN", "TIME", "UNIT", "ALAR")))
        self._link.ask(f"ROUT:SCAN {_listed(self._scanned)}", "TRIG:SOUR IMM")

    def read(self) -> Sequence[float]:
        with self._link.patience(len(self._scanned) * (2 * self._nplc * _MAINS_PERIOD + _SWITCHING)):
            volts, scanned = self._link.ask("READ?", "ROUT:SCAN?")
        listed = list(map(int, re.findall(r"\d+", scanned.partition("@")[2])))
        if listed != self._scanned or volts.count(",") != len(listed) - 1:
            raise self._link.gives("READ?", f"{volts[:80]!r} for {scanned!r}. Check that nothing else controls it.")
        values = dict(zip(listed, map(self._link.number, volts.split(",")), strict=True))
        if thermometer := self._settings.thermometer:
            self._celsius = values[thermometer]
            if math.isnan(self._celsius) and not self._warned:
                self._warned = True
                self._link.warn(f"input {thermometer} shows no thermistor. Check it, and `thermometer`.")
        return in_detector_order([values[number] for number in self._inputs], self._channels)


def _listed(inputs: Sequence[int]) -> str:
    return f"(@{','.join(map(str, inputs))})"
