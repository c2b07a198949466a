"""The [simulator] table of a bench file."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, ValidationError, field_validator, model_validator

from sixport_daq.core.errors import InputError
from sixport_daq.core.readings import DETECTORS
from sixport_daq.files.toml import Section, in_unit

# "lab" is a laboratory generator, 3.5 mm parts and a 16-bit ADC, in a room with a steady temperature.
# "student" is an ADF4351 with no filter, cheap SMA parts, and an Arduino's own ADC.
_LAB_AND_STUDENT: dict[str, tuple[Any, Any]] = {
    "repeatability": (0.0003, 0.002),
    "standards_error": (0.003, 0.02),
    "second_harmonic": ("-40 dBc", "-19 dBc"),
    "third_harmonic": ("-50 dBc", "-13 dBc"),
    "outliers": (0.002, 0.005),
    "package_inductance": ("1.2 nH", "1.2 nH"),
    "stage_bandwidth": ("25 GHz", "25 GHz"),
    "log_ripple": ("0.5 dB", "0.5 dB"),
    "match_shift": (0.01, 0.03),
    "warming": ("1 K", "3 K"),
    "offset_drift": ("1 uV", "10 uV"),
    "crosstalk": (None, 0.002),
    "adc_bits": (None, 10),
    "adc_noise": (None, "0.2 mV"),
    "cable": ("1.5 ns", "0.75 ns"),
    "band_change": (None, "2.2 GHz"),
    "feed_repeatability": (0.0003, 0.003),
}
_OLD_KEYS = {"wild_readings": "outliers"}
PRESETS = {
    name: {key: values[column] for key, values in _LAB_AND_STUDENT.items() if values[column] is not None}
    for column, name in enumerate(("lab", "student"))
}


def _plain_number(pattern: str, example: str) -> BeforeValidator:
    """For units that take no prefix. As with all others, a user's file must state them."""

    def number(value: Any, info: Any) -> Any:
        if not (isinstance(value, str) or info.context):
            return value
        text = str(value).replace("−", "-").strip()
        if typed := re.fullmatch(rf"([+-]?\d+(?:[.,]\d+)?)\s*(?:{pattern})", text, re.I):
            return float(typed[1].replace(",", "."))
        raise ValueError(f"cannot use {value!r}. Write it like {example!r}.")

    return BeforeValidator(number)


Harmonic = Annotated[float, _plain_number("dBc?", "-30 dBc"), Field(le=0)]
Decibels = Annotated[float, _plain_number("dB", "0.5 dB")]
Hertz = Annotated[float, in_unit("Hz"), Field(gt=0)]
Seconds = Annotated[float, in_unit("s"), Field(ge=0, le=10)]
Volts = Annotated[float, in_unit("V"), Field(ge=0, le=1)]
Level = Annotated[float, _plain_number("dBm", "-25 dBm"), Field(ge=-100, le=10)]
Watts = Annotated[float, in_unit("W"), Field(ge=0, le=1e-4)]
COLDEST, HOTTEST = -40.0, 85.0  # °C
SENSOR_UNCERTAINTY = 0.02  # dB, as the simulator's kit states it


class Effects(Section):
    """What hardware does and an ideal bench does not. Each is off unless it is given, or a preset gives it."""

    preset: Literal["lab", "student"] | None = None
    repeatability: float = Field(default=0.0, ge=0, le=0.1)
    standards_error: float = Field(default=0.0, ge=0, le=0.1)
    second_harmonic: Harmonic | None = None
    third_harmonic: Harmonic | None = None
    wander: Annotated[Decibels, Field(ge=0, le=3)] = 0.0  # RMS
    outliers: float = Field(default=0.0, ge=0, le=1)  # the share of readings that have one
    package_inductance: Annotated[float, in_unit("H"), Field(ge=0, le=3e-9)] = 0.0
    stage_bandwidth: Annotated[float, in_unit("Hz"), Field(ge=1e9)] | None = None
    log_slope: Annotated[float, in_unit("V")] = -0.025  # for each dB
    log_stage: Annotated[Decibels, Field(ge=5, le=20)] = 10.0
    log_ripple: Annotated[Decibels, Field(ge=0, le=1)] | None = None  # peak
    match_shift: float = Field(default=0.0, ge=0, le=0.3)
    match_level: Level = -10.0
    video_load: Annotated[float, in_unit("ohm"), Field(ge=1e3, le=1e7)] = 1e5
    temperature: Annotated[float, _plain_number("degC|°?C", "25 degC"), Field(ge=COLDEST, le=HOTTEST)] = 25.0
    warming: Annotated[float, _plain_number("K|degC|°?C", "2 K"), Field(ge=-30, le=30)] = 0.0
    warming_time: Annotated[float, in_unit("s"), Field(gt=0)] = 1800.0
    offset_drift: Annotated[float, in_unit("V"), Field(ge=0, le=0.01)] = 0.0  # for each kelvin
    thermometer: bool = False
    adc_bits: int | None = Field(default=None, ge=6, le=24)
    adc_range: Annotated[float, in_unit("V"), Field(gt=0, le=20)] | None = None
    adc_noise: Volts = 0.0
    adc_wide_codes: float = Field(default=0.0, ge=0, le=100)  # in steps of 12 bits
    crosstalk: float = Field(default=0.0, ge=0, le=0.3)
    channel_order: tuple[str, ...] = Field(default=DETECTORS, strict=False)
    channel_time: Seconds = 1e-4
    single_scan: bool = False
    dummy_reads: int = Field(default=0, ge=0, le=4)
    video_time: Seconds = 0.0
    level_settling: Seconds = 0.0
    frequency_settling: Seconds = 0.0
    switch_settling: Seconds = 0.0
    hum: Volts = 0.0  # RMS
    mains: Annotated[float, in_unit("Hz"), Field(ge=10, le=1000)] = 50.0
    aperture: Seconds = 0.0
    offset_wander: Volts = 0.0  # RMS
    bursts: float = Field(default=0.0, ge=0, le=1)  # the share of a device's readings that have one
    burst_level: Level = -25.0
    cable: Annotated[float, in_unit("s"), Field(ge=0, le=1e-7)] = 0.0
    band_change: Hertz | None = None
    resonance: Hertz | None = None
    resonance_q: float = Field(default=200.0, ge=1, le=1e5)
    feed_repeatability: float = Field(default=0.0, ge=0, le=0.3)  # of a dual bench
    source_match: float | None = Field(default=None, ge=0, le=0.5)  # |Γ| of the generator
    sensor_match: float = Field(default=0.05, ge=0, le=0.5)
    sensor_error: Annotated[Decibels, Field(ge=0, le=1)] = SENSOR_UNCERTAINTY
    sensor_noise: Watts = 5e-10  # RMS
    sensor_zero: Watts = 2e-9  # RMS

    @field_validator("log_slope")
    @classmethod
    def _as_real_parts(cls, slope: float) -> float:
        if not 0.01 <= abs(slope) <= 0.05:
            raise ValueError('it must be 10 to 50 mV (for each dB), of either sign, like "-25 mV".')
        return slope

    @field_validator("channel_order")
    @classmethod
    def _each_once(cls, order: tuple[str, ...]) -> tuple[str, ...]:
        if sorted(order) != list(DETECTORS):
            raise ValueError('it must name each detector once, like ["D5", "D3", "D6", "D4"].')
        return order

    @model_validator(mode="before")
    @classmethod
    def _from_preset(cls, table: Any) -> Any:
        """Keys beside a preset replace its own, and "off" takes one back."""
        if not isinstance(table, dict):
            raise ValueError('it must be a table, like [simulator.effects] with preset = "lab" below it.')
        table = {_OLD_KEYS.get(key, key): value for key, value in table.items()}
        merged = PRESETS.get(str(table.get("preset")), {}) | table
        return {key: value for key, value in merged.items() if value != "off" or key not in cls.model_fields}

    @classmethod
    def of(cls, wanted: Self | str | Mapping[str, Any] | None) -> Self:
        """From Python: a preset's name, or the keys of the table."""
        if isinstance(wanted, cls):
            return wanted
        table = dict(wanted) if isinstance(wanted, Mapping) else {"preset": wanted}
        try:
            return cls.model_validate(table)
        except ValidationError as problems:
            error = problems.errors()[0]
            cause = error.get("ctx", {}).get("error")
            key = getattr(cause, "key", None) or ".".join(map(str, error["loc"]))
            message = cause or error["msg"].replace("Input should", "it should") + "."
            raise InputError(f"the simulator's effects: {key}: {message}") from None


class SimulatorSettings(Section):
    junction: str = "ring"
    detector: Literal["diode", "log", "power"] = "diode"
    dut: str = "antenna"
    seed: int = Field(default=0, ge=0)
    effects: Effects = Effects()
    dual: bool = False  # two six-ports; `dut` is then a two-port, by default the filter
    states: int = Field(default=4, ge=3, le=16)  # of their feed
    sensor: bool = False  # a power sensor is one of the standards
