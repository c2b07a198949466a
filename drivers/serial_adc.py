"""The request/reply ADC, whose firmware is in the folder beside this file.

Protocol: our own, defined in docs/firmware.md. The ADS1115's ranges: Adafruit_ADS1X15.h in
github.com/adafruit/Adafruit_ADS1X15, whose tracker also tells of the ADS1015 sold in its place.
The thermometers' slopes and offsets: their data sheets.
"""

import math
import time
from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from sixport_daq.core.errors import InputError, suggest
from sixport_daq.core.readings import DETECTORS
from sixport_daq.drivers.adf4351 import Adf4351
from sixport_daq.drivers.board_link import BoardLink, BoardRequest
from sixport_daq.drivers.interfaces import Burst, Generator, Reader, Step, Sweeper, Swept, in_detector_order
from sixport_daq.drivers.link import Linked
from sixport_daq.drivers.mains import paced_samples
from sixport_daq.drivers.registry import driver
from sixport_daq.drivers.settings import DetectorSettings, MainsSettings, SerialPortSettings, Volts
from sixport_daq.drivers.waiting import wait_until

_VOLTS_AT_ZERO = {"tmp36": 0.5, "lm35": 0.0}  # at 0 °C
_VOLTS_PER_KELVIN = 0.01
_SENSORS = ("thermistor", *_VOLTS_AT_ZERO)
_CODES_PER_KELVIN = 256  # of an LM75 or TMP102
_ANALOG_SAMPLES = 64  # in the sum that the board gives
_RAIL = 0.01  # of full scale; a sensor that reads closer to either end is open, shorted or out of range
_FREEZING, _RATED = 273.15, 298.15  # kelvin; a thermistor has its nominal resistance at the second
_ANALOG_TIME = 0.04  # seconds, with a change of reference

ADC_RANGES = {"ads1115": (256, 512, 1024, 2048, 4096, 6144), "internal": (1100, 2560, 5000)}  # mV
_INPUTS = 4
_CODES = {"ads1115": 32_768, "internal": 1024}  # at full scale
_CONVERSION = 0.003  # at most, with the I2C traffic
_PACE = {"ads1115": 0.0019, "internal": 0.00016}  # seconds for a timed conversion; an ADS1115 may be a tenth slow
_REQUEST_PACE = 0.012  # seconds for a request for one sample of each input
_UNANSWERED = 4  # requests at most, so that a late reply delays none and no buffer overflows
_MOST_SAMPLES, _LONGEST_BURST, _LONGEST_ORDER, _LONGEST_INTERVAL = 1024, 256, 8, 0.06
_BURST_REPLY = 0.2  # seconds on the wire
_FLASH = "Flash it anew: `sixport firmware`."
_COARSE_STEP = 16  # codes; an ADS1015 leaves the low four bits at zero
_COARSE_PROOF = 4  # different codes on that step; an ADS1115 gives as many by chance once in 65,536 times
_THERMOMETER_AGE = 0.5  # seconds for which a temperature serves
_LONGEST_RUN, _LONGEST_SETTLING = 64, 9.0  # readings, and seconds
_RUN_TIME = 0.5  # seconds, roughly; for so long no point reaches the screen or the disk
_STEP_TIME, _SWITCHING = 0.004, 0.25  # seconds that a step takes as a rule, and at most
_PATIENCE = 2.0  # seconds for which a board waits for its partner
_UNLOCKED = 1 << _INPUTS  # in a point's flags
Pin = Annotated[int, Field(ge=2, le=9)]


def _known_thermometer(typed: Any) -> bool | str:
    if isinstance(typed, bool):
        return typed
    if (name := str(typed).lower()) not in _SENSORS:
        raise ValueError(f"{typed!r} is not known. {suggest(name, _SENSORS)} For an LM75 or TMP102 write true.")
    return name


def _read_celsius(link: BoardLink, sensor: bool | str, pin: int, beta: float) -> float:
    """A thermistor below an equal resistor takes the share x of the supply: 1/T = 1/T₂₅ + ln(x / (1 - x)) / β."""
    if isinstance(sensor, bool):
        return link.ask("TEMP", 1)[0] / _CODES_PER_KELVIN
    # A divider follows the supply. A sensor's voltage does not, and USB power is too unsteady to compare it with.
    reference = "supply" if sensor == "thermistor" else "internal"
    total, millivolts = link.ask(f"ANALOG {pin} {reference}", 2, _ANALOG_TIME)
    share = (total / _ANALOG_SAMPLES + 0.5) / _CODES["internal"]  # the converter rounds down
    if not _RAIL < share < 1 - _RAIL:
        raise link.error(
            f"the {sensor} on A{pin} reads {share:.0%} of the range. Check its wiring, or remove `thermometer`."
        )
    if sensor == "thermistor":
        return 1 / (1 / _RATED + math.log(share / (1 - share)) / beta) - _FREEZING
    return (share * millivolts / 1000 - _VOLTS_AT_ZERO[sensor]) / _VOLTS_PER_KELVIN


class AdcSettings(SerialPortSettings, DetectorSettings, MainsSettings):
    adc: Literal["ads1115", "internal"] = "ads1115"
    range: Volts | None = None
    samples: int = Field(8, ge=1, le=_MOST_SAMPLES)
    dummy_read: bool | None = None  # by default on the internal ADC only
    thermometer: Annotated[bool | str, BeforeValidator(_known_thermometer)] = False
    thermometer_pin: Literal["A0", "A1", "A2", "A3", "A4", "A5", "A6", "A7"] | None = None
    thermistor_beta: float = Field(3950, ge=1000, le=10_000)  # in kelvin
    sweeps: bool = True  # the board runs them where it can
    trigger_pin: Pin | None = None
    partner_pins: tuple[Pin, Pin] | None = None  # to the other six-port's board, and from it

    @property
    def thermometer_input(self) -> int:
        """By default the first that the detectors leave free."""
        return int(self.thermometer_pin[1]) if self.thermometer_pin else _INPUTS * (self.adc == "internal")

    @property
    def millivolts(self) -> int:
        ranges = ADC_RANGES[self.adc]
        return round(self.range * 1000) if self.range else 2048 if self.law == "log" and 2048 in ranges else ranges[0]

    @model_validator(mode="after")
    def _range_exists(self) -> Self:
        if self.millivolts not in ADC_RANGES[self.adc]:
            raise ValueError(
                f"the range of the {self.adc} ADC is one of {', '.join(map(str, ADC_RANGES[self.adc]))} mV."
            )
        return self

    @model_validator(mode="after")
    def _pin_is_free(self) -> Self:
        if self.thermometer_pin and isinstance(self.thermometer, bool):
            raise ValueError("thermometer_pin is for an analogue sensor. Name one as `thermometer`, or remove the pin.")
        if self.adc == "internal" and self.thermometer_input < _INPUTS:
            raise ValueError(f"a detector is on {self.thermometer_pin}. Put the thermometer on A4 or above.")
        pins = [pin for pin in (self.trigger_pin, *(self.partner_pins or ())) if pin]
        if len(set(pins)) < len(pins):
            raise ValueError("`trigger_pin` and the two `partner_pins` must all differ.")
        if pins and not self.sweeps:
            raise ValueError("`trigger_pin` and `partner_pins` serve the board's sweeps. Remove them, or `sweeps`.")
        return self


@driver("serial-adc", AdcSettings)
class SerialAdc(Linked[BoardLink], Reader, Sweeper):
    def __init__(self, settings: AdcSettings) -> None:
        self._settings = settings
        self._link = BoardLink("reader", settings)
        self._reading: BoardRequest | None = None
        self._coarse: set[int] | None = set() if settings.adc == "ads1115" else None  # None once the chip is known
        self._celsius_due = 0.0
        self.law, self.full_scale = settings.law, settings.millivolts / 1000
        # A board does not say which of the two low references it has, but the one in use exists.
        lacking = 1100 if settings.millivolts == 2560 else 2560
        self.ranges = [millivolts / 1000 for millivolts in ADC_RANGES[settings.adc] if millivolts != lacking]
        self.settings = settings.model_dump(include={"channels", "adc", "samples"}) | {"range": self.full_scale}
        self.step, self.offers = self.full_scale / _CODES[settings.adc], ("mains", "dummy_read")
        usual = settings.adc == "internal"  # what READ does, in all firmware
        self._dummy_read = usual if settings.dummy_read is None else settings.dummy_read
        self._unusual = settings.mains_keys | ({} if self._dummy_read == usual else {"dummy_read": self._dummy_read})
        self.settings |= self._unusual
        self._samples, self._periods = settings.samples, 0
        self._paced_here = False  # by this computer, as the firmware cannot
        self._bursts = False  # the firmware is known to have them
        self._sweeps: bool | None = None  # whether it has, once asked
        self._run: tuple[BoardRequest, int] | None = None  # and its length
        self.partner_pins, self._told_of_pins = settings.partner_pins, False

    def open(self) -> None:
        super().open()
        self._reading, settings, warned = None, self._settings, self._paced_here
        self._sweeps = None
        self._paced_here = bool(self._unusual) and not self._link.knows("AVERAGE")
        if self._paced_here and "dummy_read" in self._unusual:
            raise self._link.refusal(f"its firmware is too old for `dummy_read`. {_FLASH} Or remove that key.")
        if self._paced_here and not warned:
            problem = "its firmware is too old for `mains`, so this computer times the samples, which leaves more hum."
            self._link.warn(f"{problem} {_FLASH}")
        if settings.mains:
            pace = _REQUEST_PACE if self._paced_here else _INPUTS * (1 + self._dummy_read) * _PACE[settings.adc]
            self._samples, self._periods = paced_samples(
                settings.mains, settings.mains_periods, settings.samples, pace, _MOST_SAMPLES
            )

    def trigger(self) -> None:
        self._reading = None if self._paced_here else self._request_sums()

    def _request_sums(self) -> BoardRequest:
        if not self._unusual:
            return self._request_reading(self._samples)
        return self._link.send(f"AVERAGE {self._averaging}", self._work)

    @property
    def _averaging(self) -> str:
        adc, hertz = f"{self._settings.adc} {self._settings.millivolts}", self._settings.mains or 0
        return f"{adc} {self._samples} {self._dummy_read:d} {hertz:g} {self._periods}"

    @property
    def _work(self) -> float:
        """The seconds of a reading, at most."""
        return self._duration(2 * _CONVERSION)

    def _duration(self, each: float) -> float:
        return self._periods / self._settings.mains if self._settings.mains else _INPUTS * self._samples * each

    def _request_reading(self, samples: int) -> BoardRequest:
        command = f"READ {self._settings.adc} {self._settings.millivolts} {samples}"
        return self._link.send(command, work=_INPUTS * samples * _CONVERSION)

    def _sums(self) -> list[int]:
        """Of each input's codes, and then a number that is not zero if any saturated."""
        if not (self._paced_here and self._settings.mains):
            reading, self._reading = self._reading or self._request_sums(), None
            return self._link.numbers(reading, 5)
        start, interval = time.perf_counter(), self._periods / self._settings.mains / self._samples
        requests, replies = [], []
        for sample in range(self._samples):
            wait_until(start + sample * interval)
            requests.append(self._request_reading(1))
            if len(requests) == _UNANSWERED:
                replies.append(self._link.numbers(requests.pop(0), 5))
        replies += [self._link.numbers(request, 5) for request in requests]
        return [sum(column) for column in zip(*replies, strict=True)]

    def read(self) -> Sequence[float]:
        return self._volts(*self._sums())

    def _volts(self, *numbers: int) -> list[float]:
        *sums, mask = numbers
        # Firmware that knows only the ADS1115 misses the ADS1015's lower top.
        self._saturated = mask != 0 or max(sums) >= (_CODES["ads1115"] - _COARSE_STEP) * self._samples
        self._tell_chips_apart(sums)
        if self._settings.thermometer and time.perf_counter() >= self._celsius_due:
            sensor, beta = self._settings.thermometer, self._settings.thermistor_beta
            self._celsius = _read_celsius(self._link, sensor, self._settings.thermometer_input, beta)
            self._celsius_due = time.perf_counter() + _THERMOMETER_AGE
        volts = self.full_scale / _CODES[self._settings.adc] / self._samples
        return in_detector_order([total * volts for total in sums], self._settings.channels)

    def steps(self, generator: Generator) -> bool:
        """Whether it is wired to."""
        if isinstance(generator, Adf4351) and not self._settings.trigger_pin:
            return generator.is_on_board(self._link)
        if self._settings.trigger_pin and not generator.takes_pulses:
            self._pins_are_idle("`trigger_pin` needs a generator in list mode that takes pulses.")
        return bool(self._settings.trigger_pin) and generator.takes_pulses

    def _pins_are_idle(self, cause: str) -> None:
        if not self._told_of_pins and (self._settings.trigger_pin or self.partner_pins):
            self._told_of_pins = True
            self._link.warn(f"{cause} So this computer steps the sweep, which is slower.")

    def longest_run(self, generator: Generator) -> int:
        return self._fitting_run(generator) if self.steps(generator) else 0

    def longest_paired_run(self, generator: Generator, partner: "SerialAdc") -> int:
        if not (self.steps(generator) or partner.steps(generator)):
            self._pins_are_idle("neither board can step this generator.")
        elif not (self.partner_pins and partner.partner_pins):
            self._pins_are_idle("both boards of a dual six-port need `partner_pins`.")
        elif self._reading_time < _PATIENCE / 2:
            return self._fitting_run(generator)
        return 0

    @property
    def _reading_time(self) -> float:
        return self._duration((1 + self._dummy_read) * _PACE[self._settings.adc])

    def _fitting_run(self, generator: Generator) -> int:
        if not self._settings.sweeps or generator.settling > _LONGEST_SETTLING:
            return 0
        if self._sweeps is None:
            self._sweeps = self._link.knows("SWEEP")
        if not self._sweeps:
            self._pins_are_idle(f"its firmware is too old to run a sweep. {_FLASH}")
            return 0
        return min(math.ceil(_RUN_TIME / (_STEP_TIME + generator.settling + self._reading_time)), _LONGEST_RUN)

    def start_run(self, generator: Generator, moves: Sequence[Step | None], leads: bool | None = None) -> None:
        """`leads` is for a board with a partner: whether it is the one that steps the generator."""
        spelled = generator.spelled if isinstance(generator, Adf4351) else lambda _: str(self._settings.trigger_pin)
        command = f"SWEEP {len(moves)} {math.ceil(round(generator.settling * 1e4, 6))} {self._averaging}"
        work = _SWITCHING + generator.settling + self._work
        if leads is not None and (pins := self.partner_pins):
            command, work = f"{command} {leads:d} {pins[0]} {pins[1]}", work + _PATIENCE
        steps = [spelled(move) if move and leads is not False else "" for move in moves]
        self._run = self._link.send(command, work, steps), len(moves)

    def finish_run(self) -> list[Swept]:
        run, self._run = self._run, None
        return [
            Swept(self._volts(*sums, flags & ~_UNLOCKED), [*self.status(), *["unlocked"] * bool(flags & _UNLOCKED)])
            for *sums, flags in (self._link.points(*run) if run else ())
        ]

    def burst(self, order: Sequence[int], count: int, interval: float = 0.0) -> Burst | None:
        in_order = 1 <= len(order) <= _LONGEST_ORDER and set(order) <= set(range(_INPUTS))
        if not (in_order and 2 <= count <= _LONGEST_BURST and 0 <= interval <= _LONGEST_INTERVAL):
            raise InputError(
                f"a burst has 2 to {_LONGEST_BURST} conversions, at most {_LONGEST_INTERVAL:g} s apart, and its order "
                f"1 to {_LONGEST_ORDER} detectors from 0 to 3."
            )
        settings = self._settings
        if not self._bursts and not self._link.knows("BURST"):
            self.offers = ("mains",)
            return None
        self._bursts = True
        inputs = "".join(str(settings.channels.index(DETECTORS[detector])) for detector in order)
        command = f"BURST {settings.adc} {settings.millivolts} {inputs} {count} {round(interval * 1e6)}"
        start = time.perf_counter()
        span, *codes = self._link.ask(command, 1 + count, count * max(interval, _CONVERSION) + _BURST_REPLY)
        volts = np.array(codes) * self.full_scale / _CODES[settings.adc]
        return Burst(start + np.linspace(0, span / 1e6, count), np.resize(order, count), volts)

    def _tell_chips_apart(self, sums: list[int]) -> None:
        """Many modules sold as an ADS1115 hold an ADS1015, which has no register that says so."""
        if self._coarse is None:
            return
        codes = sums
        if not any(total % _COARSE_STEP for total in sums):
            # A sum of equal codes may be on that step with either chip.
            codes = self._link.numbers(self._request_reading(1), 5)[:4]
        self._coarse |= set(codes) - {0, -_CODES["ads1115"]}
        if any(code % _COARSE_STEP for code in codes):
            self._coarse = None
        elif len(self._coarse) >= _COARSE_PROOF:
            self._coarse, self.step = None, self.step * _COARSE_STEP
            problem = "its converter gives 12 bits, so it is an ADS1015, whatever the module says."
            self._link.warn(f"{problem} Its steps are 16 times as large. Fit an ADS1115, or amplify.")
