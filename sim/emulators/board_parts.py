"""What is on the emulated board, with the commands for each: converters, synthesiser, pins and thermometers."""

import math
import re
from collections.abc import Callable, Sequence

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.drivers.waiting import wait_until
from sixport_daq.sim.emulators.wire import RequestReply
from sixport_daq.sim.physics import Physics

# By name: the ranges in mV, the code at full scale, and the lowest code.
CONVERTERS = {
    "ads1115": ((256, 512, 1024, 2048, 4096, 6144), 32_768, -32_768),
    "internal": ((1100, 2560, 5000), 1024, 0),
}
_CONVERSION_TIME = {"ads1115": 0.0016, "internal": 0.00012}  # seconds, as the compiled firmware takes in simavr
_MOST_LATE = 0.0005  # seconds by which a paced conversion may miss its instant
_SWITCH_PINS = 0b11_1111_1100  # 2 to 9
_ANALOG_SAMPLES, _SUPPLY = 64, 5.0  # volts
SYNTH_REFERENCE, SYNTH_ATTENUATION = 25e6, 8.0  # Hz; dB, of the pad and filter behind it
# A 10 kΩ thermistor with B = 3950 K: its ohms at each 10 °C from 0, as makers tabulate them.
_THERMISTOR = (33_620, 20_175, 12_535, 8_037, 5_301, 3_588, 2_486, 1_760, 1_270)


def sensor_volts(sensor: str, celsius: float) -> float:
    """The thermistor is below a resistor of 10 kΩ."""
    if sensor != "thermistor":
        return 0.01 * celsius + 0.5 * (sensor == "tmp36")
    ohms = math.exp(np.interp(celsius, range(0, 90, 10), np.log(_THERMISTOR)))
    return _SUPPLY * ohms / (ohms + 10_000)


def numbers_in(words: list[str]) -> list[int]:
    """-1 for a word that is none."""
    return [int(word) if re.fullmatch("[0-9]{1,5}", word) else -1 for word in words]


def _has_range(words: list[str]) -> bool:
    return words[0] in CONVERTERS and numbers_in(words)[1] in CONVERTERS[words[0]][0]


def is_averaging(words: list[str]) -> bool:
    if len(words) != 6 or not _has_range(words):
        return False
    samples, dummy, hertz, periods = numbers_in(words[2:])
    paced = hertz in (50, 60) and 1 <= periods <= 2000
    return 1 <= samples <= 1024 and dummy in (0, 1) and (paced or hertz == periods == 0)


class BoardParts(RequestReply):
    """The base of `EmulatedAdc`."""

    def __init__(self, physics: Physics, detectors: Sequence[int], conversion: float, source: bool = False) -> None:
        super().__init__()
        self._physics, self._detectors, self._conversion = physics, list(detectors), conversion
        self.ads1115 = "present"  # or "missing", or "stuck" for a bus that is held low
        self.ads1015 = False  # in the ADS1115's place: 12 bits, at the top of the same register
        self._dither = np.random.default_rng(0)
        self.source, self.unlocked = source, False
        self.sensor = "thermistor"  # or "tmp36" or "lm35", on any analogue input that is asked for
        self.on_pins: Callable[[int, int], None] = lambda driven, levels: None  # told of each change, as bit masks
        self._synth_on = self._in_range = False
        self._driven = self._levels = 0
        self._watched = False  # whether a silent host gets the synthesiser switched off

    def misconfigure(self) -> None:
        self._synth(["1", "100", "0", "2", "0", "3"])

    def _synth(self, words: list[str]) -> str:
        if len(words) == 6:
            r, whole, fraction, modulus, halvings, power = numbers_in(words)
            dividers = 1 <= r <= 1023 and 75 <= whole <= 65_535 and 2 <= modulus <= 4095 and 0 <= fraction < modulus
            if not (dividers and 0 <= halvings <= 6 and 0 <= power <= 3):
                return "ERR ARGUMENT"
            self._watched = False
            if not self.source:
                return "ERR NO_SYNTH"
            vco = SYNTH_REFERENCE / r * (whole + fraction / modulus)
            self._synth_on, self._in_range = True, 2.2e9 <= vco <= 4.4e9
            level = 3 * power - 4 - SYNTH_ATTENUATION
            self._physics.change(frequency=vco / 2**halvings, level=level, on=self._in_range)  # mute until locked
        elif words == ["OFF"]:
            self._synth_on = self._watched = False
            if self.source:
                self._physics.change(on=False)
        elif words:
            return "ERR ARGUMENT"
        return f"OK {int(self._synth_on)} {int(self._synth_on and self._in_range and not self.unlocked)}"

    def _pins(self, words: list[str]) -> str:
        if words:
            mask, levels = numbers_in(words) if len(words) == 2 else (-1, -1)
            if min(mask, levels) < 0 or levels & ~mask:
                return "ERR ARGUMENT"
            if mask & ~_SWITCH_PINS:
                return "ERR PIN"
            self._driven, self._levels = self._driven | mask, self._levels & ~mask | levels
            self.on_pins(self._driven, self._levels)
        return f"OK {self._driven} {self._levels}"

    def wire(self, pins: Sequence[int], move: Callable[[str, bool], None]) -> None:
        """`move` is told their levels, like "01", and if they are driven. Those that float are pulled down."""
        others = self.on_pins

        def follow(driven: int, levels: int) -> None:
            others(driven, levels)
            move("".join(str(levels >> pin & 1) for pin in pins), bool(driven))

        self.on_pins = follow
        follow(0, 0)

    def _analog(self, words: list[str]) -> str:
        if len(words) != 2 or (pin := numbers_in(words)[0]) < 0 or words[1] not in ("supply", "internal"):
            return "ERR ARGUMENT"
        if pin > 4:
            return "ERR PIN"
        celsius, millivolts = self._physics.thermometer(), 5000 if words[1] == "supply" else 1100
        volts = _SUPPLY if celsius is None else sensor_volts(self.sensor, celsius)
        exact = volts * 1000 / millivolts * 1024 + self._dither.normal(0, 0.6, _ANALOG_SAMPLES)
        return f"OK {int(np.clip(np.floor(exact), 0, 1023).sum())} {millivolts}"

    def _is_free(self, pin: int) -> bool:
        return 0 <= pin <= 9 and bool((_SWITCH_PINS & ~self._driven) >> pin & 1)

    def _temperature(self) -> str:
        """The register of a TMP102, which resolves a sixteenth of a kelvin."""
        if self.ads1115 == "stuck":
            return "ERR BUS"
        celsius = self._physics.thermometer()
        return "ERR NO_THERMOMETER" if celsius is None else f"OK {16 * math.floor(16 * celsius)}"

    def _codes(self, words: list[str], inputs: Array, instants: Array) -> Array:
        """Single conversions by the ADC and range that `words` start with, from seconds after the request."""
        _, top, bottom = CONVERTERS[words[0]]
        volts = self._physics.convert(np.take(self._detectors, inputs), self._heard + instants)
        exact = self._physics.bent(volts * 1000 / int(words[1]) + self._dither.normal(0, 0.6 / top, len(volts))) * top
        codes = np.clip(np.floor(exact), bottom, top - 1).astype(int)
        return np.asarray(codes & ~15 if words[0] == "ads1115" and self.ads1015 else codes)

    def _bus_error(self, converter: str) -> str:
        return {"missing": "ERR NO_ADC", "stuck": "ERR BUS"}.get(self.ads1115, "") if converter == "ads1115" else ""

    def _read(self, words: list[str], fail: bool) -> str:
        reply = self._average([*words, "1" if words[:1] == ["internal"] else "0", "0", "0"])
        return "ERR BUS" if fail and reply.startswith("OK") else reply

    def _average(self, words: list[str]) -> str:
        if not is_averaging(words):
            return "ERR ARGUMENT"
        samples, dummy, hertz, periods = numbers_in(words[2:])
        paced = hertz > 0
        if error := self._bus_error(words[0]):
            return error
        slots, span = np.arange(4 * samples), periods / hertz if paced else self._conversion
        interval, inputs = span / len(slots), np.where((slots & 4 > 0) & (not paced), 3 - slots % 4, slots % 4)
        each = _CONVERSION_TIME[words[0]] if paced else interval / (1 + dummy)
        if slots[-1] * ((1 + dummy) * each - interval) > _MOST_LATE:
            return "ERR SLOW"
        instants = np.add.outer(slots * interval, np.arange(1 + dummy) * each).ravel()
        kept = self._codes(words, inputs.repeat(1 + dummy), instants)[dummy :: 1 + dummy]
        codes = kept[np.argsort(inputs, kind="stable")].reshape(4, samples)
        _, top, bottom = CONVERTERS[words[0]]
        highest = top - (16 if words[0] == "ads1115" else 1)
        clipped = (codes >= highest).any(axis=1) | ((codes == bottom).any(axis=1) if bottom else ~codes.any(axis=1))
        reply = f"OK {' '.join(map(str, codes.sum(axis=1).tolist()))} {int(np.dot(clipped, [1, 2, 4, 8]))}"
        wait_until(self._heard + span)
        return reply

    def _burst(self, words: list[str]) -> str:
        if len(words) != 5 or not _has_range(words) or not re.fullmatch("[0-3]{1,8}", words[2]):
            return "ERR ARGUMENT"
        count, microseconds = numbers_in(words[3:])
        if not (2 <= count <= 256 and 0 <= microseconds <= 60_000):
            return "ERR ARGUMENT"
        if error := self._bus_error(words[0]):
            return error
        instants = np.arange(count) * max(microseconds / 1e6, _CONVERSION_TIME[words[0]])
        codes = self._codes(words, np.resize([*map(int, words[2])], count), instants)
        wait_until(self._heard + instants[-1] + _CONVERSION_TIME[words[0]])
        return f"OK {round(1e6 * instants[-1])} {' '.join(map(str, codes.tolist()))}"
