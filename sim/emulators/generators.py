"""Emulated signal generators."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from sixport_daq.core.scpi_syntax import HERTZ, ScpiError, boolean, choice, number
from sixport_daq.sim.emulators.lists import LEFT_FREQUENCY, EmulatedList, KeysightList, RohdeList
from sixport_daq.sim.emulators.scpi import Handler, ScpiInstrument
from sixport_daq.sim.emulators.wire import RequestReply
from sixport_daq.sim.physics import Physics

# By name: the value after a preset, the one that the last user left, and the words that it can take.
STATES: dict[str, tuple[Any, Any, tuple[str, ...]]] = {
    "unit": ("DBM", "DBUV", ("DBM", "DBUV")),
    "level offset": (0.0, -20.0, ()),
    "level reference": (False, True, ()),
    "level mode": ("FIX", "LIST", ("FIXed", "CW", "SWEep", "LIST")),
    "level sweep": (False, True, ()),
    "flatness": (False, True, ()),
    "sensor control": (False, True, ()),
    "levelling": (True, False, ()),
    "levelling source": ("INT", "EXT", ("INTernal", "EXTernal")),
    "frequency offset": (0.0, 70e6, ()),
    "multiplier": (1.0, 2.0, ()),
    "frequency reference": (False, True, ()),
    "frequency mode": ("CW", "LIST", ("CW", "FIXed", "SWEep", "LIST")),
    "frequency sweep": (False, True, ()),
    "sweep": ("OFF", "LEV", ("OFF", "FREQuency", "LEVel")),
    **dict.fromkeys(("modulation", "AM", "FM", "PM", "pulse"), (False, True, ())),
}
_LEVEL_REFERENCE, _FREQUENCY_REFERENCE = 12.0, 150e6  # as the last user stored them
_GAINS = {"flatness": 6.0, "sensor control": 8.0, "modulation": -3.0, "AM": 1.8, "pulse": -3.0}  # dB, in the mean power
_OPEN_LOOP, _DEVIATION = 4.0, 10e6  # dB without levelling; Hz with FM or PM
_DBUV = 106.99  # at 0 dBm

_POWER, _FREQUENCY = "[SOURce]:POWer", "[SOURce]:FREQuency"
_REFERENCES = {"level reference": f"{_POWER}:REFerence:STATe", "frequency reference": f"{_FREQUENCY}:REFerence:STATe"}
_OFFSETS = {
    "unit": "UNIT:POWer",
    "level offset": f"{_POWER}[:LEVel][:IMMediate]:OFFSet",
    "frequency offset": f"{_FREQUENCY}:OFFSet",
}
_LABORATORY = _OFFSETS | {
    "level mode": f"{_POWER}:MODE",
    "flatness": "[SOURce]:CORRection[:STATe]",
    "multiplier": f"{_FREQUENCY}:MULTiplier",
    "frequency mode": f"{_FREQUENCY}:MODE",
}
_KEYSIGHT = {
    **_LABORATORY,
    **_REFERENCES,
    "modulation": "OUTPut:MODulation[:STATe]",
    "levelling": f"{_POWER}:ALC[:STATe]",
    "levelling source": f"{_POWER}:ALC:SOURce",
}
_SWEEP, _MODULATION = {"sweep": "[SOURce]:SWEep:STATe"}, {"modulation": "[SOURce]:MODulation[:ALL][:STATe]"}
_FLATNESS = {"flatness": "[SOURce]:CORRection:FLATness[:STATe]"}
_SENSOR = {"sensor control": f"{_POWER}:SPC:STATe"}  # a power sensor steers the level to a target of its own
_SIGLENT = _OFFSETS | _SWEEP | _FLATNESS | _SENSOR


@dataclass(frozen=True)
class Model:
    identity: str
    frequencies: tuple[float, float]
    levels: tuple[float, float]
    states: Mapping[str, str] = field(default_factory=dict)  # the header of each one that it has
    level_header: str = "POWer[:LEVel][:IMMediate][:AMPLitude]"
    output_header: str = "OUTPut[:STATe]"
    lacks: str = "^$"  # a pattern for the headers that it does not know
    joins: bool = True
    grouped: bool = False  # a frequency reads like "2.40000000 000GHz"
    power_bits: tuple[int, int] = (2, 0)  # of its status register: when unlevelled, and for a harmless remark
    has_limit: bool = False  # POW:LIM, which caps the connector's level and not the one that is read back
    list_mode: type[EmulatedList] | None = None


MODELS = {
    "mxg": Model(
        "Agilent Technologies, N5181A, EMULATED, A.01.80", (100e3, 6e9), (-110, 19), _KEYSIGHT, list_mode=KeysightList
    ),
    "psg": Model(
        "Agilent Technologies, E8257D, EMULATED, C.06.10", (250e3, 20e9), (-135, 20), _KEYSIGHT, list_mode=KeysightList
    ),
    "smb": Model(
        "Rohde&Schwarz,SMB100A,EMULATED,3.1",
        (100e3, 20e9),
        (-120, 30),
        _LABORATORY | _MODULATION | _SENSOR,
        power_bits=(0, 0),
        has_limit=True,
        list_mode=RohdeList,
    ),
    "siglent": Model(
        "Siglent Technologies,SSG3032X,EMULATED,2.1",
        (9e3, 3.2e9),
        (-110, 20),
        _SIGLENT | {"modulation": _KEYSIGHT["modulation"]},
        lacks="QUES",
        joins=False,
    ),
    "rigol": Model(
        "Rigol Technologies,DSG830,EMULATED,00.01",
        (9e3, 3e9),
        (-110, 20),
        _SWEEP | _MODULATION | _FLATNESS,
        level_header="LEVel",
        lacks=r"QUES.*FREQ|ERRor|\*(OPC|CLS|RST)",
        joins=False,
        grouped=True,
        power_bits=(1, 4),
    ),
    "hp-8648": Model(
        "Hewlett-Packard, 8648C, EMULATED, B.04",
        (100e3, 3.2e9),
        (-136, 13),
        _REFERENCES | {"AM": "AM:STATe", "FM": "FM:STATe", "PM": "PM:STATe", "pulse": "PULM:STATe"},
        lacks="QUES.*FREQ",
        power_bits=(1, 2),
    ),
    "n9310a": Model(
        "Agilent Technologies,N9310A,EMULATED,01.05",
        (9e3, 3e9),
        (-127, 20),
        _MODULATION | {"frequency sweep": "SWEep:RF:STATe", "level sweep": "SWEep:AMPLitude:STATe"},
        level_header="AMPLitude:CW",
        output_header="RFOutput:STATe",
        lacks="QUES",
        joins=False,
    ),
}


def _relative(like: str, name: str, frequencies: tuple[float, float]) -> Model:
    maker, _, *rest = MODELS[like].identity.split(",")
    return replace(MODELS[like], identity=",".join([maker, name, *rest]), frequencies=frequencies)


# These differ from one of those in little but their range, which need not reach the simulated junction's best band.
RELATIVES = {
    "dsg815": _relative("rigol", "DSG815", (9e3, 1.5e9)),
    "dsg821": _relative("rigol", "DSG821", (9e3, 2.1e9)),
    "dsg836": _relative("rigol", "DSG836", (9e3, 3.6e9)),
    "ssg5040x": _relative("siglent", "SSG5040X", (9e3, 4e9)),
    "ssg5060x": _relative("siglent", "SSG5060X", (9e3, 6e9)),
    "hp-8648a": _relative("hp-8648", " 8648A", (100e3, 1e9)),
    "sgs": replace(_relative("smb", "SGS100A", (1e6, 12.75e9)), list_mode=None),
}


class _Waits(Exception):
    """*OPC? does, until the sweep has ended."""


class EmulatedScpiGenerator(ScpiInstrument):
    """What is set and read back is the display: level + offset - reference, and likewise for the frequency."""

    def __init__(self, physics: Physics, model: Model) -> None:
        self._physics, self._model = physics, model
        self.unlocked = self.unlevelled = self.remark = False
        self.stuck: set[str] = set()  # states that ignore their command
        self.limit = model.levels[1]  # dBm; a preset leaves it
        frequency, level = f"{_FREQUENCY}[:CW]", f"[SOURce]:{model.level_header}"
        commands: dict[str, Handler] = {
            frequency: lambda text, _: self._set_frequency(number(text, HERTZ)),
            f"{frequency}?": lambda text, _: self._shown_frequency(text),
            level: lambda text, _: self._set_level(text),
            f"{level}?": lambda text, _: self._shown_level(text),
            model.output_header: lambda text, _: physics.change(on=boolean(text)),
            f"{model.output_header}?": lambda *_: str(int(physics.now.on)),
            "STATus:QUEStionable:FREQuency:CONDition?": lambda *_: f"+{int(self.unlocked)}",
            "STATus:QUEStionable:POWer:CONDition?": lambda *_: self._power_register(),
        }
        self._events = {"FREQuency": 0, "POWer": 0}  # latched by each step of a list, and cleared when they are read
        self.list = model.list_mode(model, self._apply, lambda: physics.now.on) if model.list_mode else None
        if self.list:
            commands |= self.list.commands()
            commands |= {f"STATus:QUEStionable:{name}[:EVENt]?": partial(self._event, name) for name in self._events}
        if model.has_limit:
            commands[f"{_POWER}:LIMit[:AMPLitude]?"] = lambda *_: f"{self.limit:g}"
        for name, header in model.states.items():
            commands[header], commands[f"{header}?"] = partial(self._set_state, name), partial(self._state, name)
        super().__init__(model.identity, commands, model.joins, model.lacks)
        self._preset()

    def _preset(self) -> None:
        self.states = {name: values[0] for name, values in STATES.items()}
        self._hardware = {"frequency": 1e9, "level": self._model.levels[0]}
        self._physics.change(on=False)
        if self.list:
            self.list.preset()
        self._apply()

    def pulse(self) -> bool:
        """A rising edge at its trigger input. True if it stepped."""
        with self.lock:
            return bool(self.list and self.list.trigger("EXT"))

    def _complete(self) -> str:
        if self.list and self.list.pending:
            raise _Waits
        return super()._complete()

    def _answer(self, request: str, fail: bool) -> str:
        try:
            return super()._answer(request, fail)
        except _Waits:
            return ""

    def _event(self, name: str, *_: object) -> str:
        bits, self._events[name] = self._events[name], 0
        return f"+{bits}"

    def misconfigure(self, *names: str) -> None:
        """All of its states, or the named ones."""
        self.states |= {name: STATES[name][1] for name in names or self._model.states}
        self.remark = True
        if self.list and not names:
            self.list.misconfigure()
        self._apply()

    def _apply(self) -> None:
        states, (frequency, level) = self.states, self._hardware.values()
        swept = states["level mode"] in ("SWE", "LIST") or states["level sweep"] or states["sweep"] == "LEV"
        if self.list and self.list.selected:
            self._events["FREQuency"] |= self.unlocked
            self._events["POWer"] |= self._model.power_bits[0] * self.unlevelled
            if self.list.with_level or states["level mode"] == "LIST":
                level, swept = self.list.present("POWer"), False
        level += sum(gain for name, gain in _GAINS.items() if states[name]) + _OPEN_LOOP * (not states["levelling"])
        if swept or states["levelling source"] == "EXT":  # with no detector there, the loop opens up fully
            level = math.inf
        if states["frequency mode"] in ("SWE", "LIST") or states["frequency sweep"] or states["sweep"] == "FREQ":
            frequency = self.list.present("FREQuency") if self.list and self.list.selected else LEFT_FREQUENCY
        frequency += _DEVIATION * (states["FM"] or states["PM"])
        self._physics.change(frequency=frequency, level=min(level, self.limit))

    def _set_state(self, name: str, text: str, _: int) -> None:
        preset, _, words = STATES[name]
        value = choice(text, *words) if words else boolean(text) if isinstance(preset, bool) else number(text)
        if name == "multiplier" and not value:
            raise ScpiError(-222, "Data out of range")
        if name not in self.stuck:
            if self.list and name == "frequency mode":
                self.list.select(value == "LIST")
            self.states[name] = value
            self._apply()

    def _state(self, name: str, *_: object) -> str:
        value = self.states[name]
        return f"{value:+.8E}" if isinstance(value, float) else str(int(value)) if isinstance(value, bool) else value

    def _power_register(self) -> str:
        return f"+{self._model.power_bits[0] * self.unlevelled | self._model.power_bits[1] * self.remark}"

    def _frequency_shift(self) -> float:
        return float(self.states["frequency offset"] - _FREQUENCY_REFERENCE * self.states["frequency reference"])

    def _level_shift(self, in_dbm: bool = False) -> float:
        unit = _DBUV * (self.states["unit"] == "DBUV" and not in_dbm)
        return float(self.states["level offset"] - _LEVEL_REFERENCE * self.states["level reference"] + unit)

    def _set_frequency(self, shown: float) -> None:
        self._set("frequency", (shown - self._frequency_shift()) / self.states["multiplier"], self._model.frequencies)

    def _set_level(self, text: str) -> None:
        shown = number(text, {"": 1, "DBM": 1})
        self._set("level", shown - self._level_shift(in_dbm=text.upper().endswith("DBM")), self._model.levels)

    def _shown_frequency(self, text: str) -> str:
        hertz = _or_limit(self._hardware["frequency"], text, self._model.frequencies)
        hertz = hertz * self.states["multiplier"] + self._frequency_shift()
        digits = f"{hertz / 1e9:.11f}"
        return f"{digits[:-3]} {digits[-3:]}GHz" if self._model.grouped else f"{hertz:+.11E}"

    def _shown_level(self, text: str) -> str:
        return f"{_or_limit(self._hardware['level'], text, self._model.levels) + self._level_shift():+.8E}"

    def _set(self, name: str, value: float, limits: tuple[float, float]) -> None:
        self._hardware[name] = min(max(value, limits[0]), limits[1])
        self._apply()
        if not limits[0] <= value <= limits[1]:
            raise ScpiError(-222, "Data out of range;value clipped to limit")


def _or_limit(value: float, text: str, limits: tuple[float, float]) -> float:
    return limits[choice(text, "MINimum", "MAXimum") == "MAX"] if text else value


class EmulatedSynthHD(RequestReply):
    """Output A feeds the junction. As on the real one, one write is one message, and mistakes are met with silence."""

    serial = True
    _COMMAND = re.compile(r"v[012]|[-+pVe]|[CfWErhwcgAjD/](?:\?|-?\d+(?:\.\d*)?)")
    _LIMITS = (("f", 10.0, 15_000.0), ("W", -70.0, 20.0))

    def __init__(self, physics: Physics) -> None:
        super().__init__()
        self._physics = physics
        self.unlocked = self.unlevelled = False
        self.eeprom_writes = 0
        self.stuck: set[str] = set()  # modes that ignore their command
        self._restart()

    def _restart(self) -> str:
        self._selected = 0
        self._outputs = [{"f": 1000.0, "W": -70.0, "E": 0.0, "r": 0.0, "h": 0.0} for _ in "AB"]
        self.states = dict.fromkeys("wcgAjD/", 0.0)  # trigger input, repeated and single sweep, AM, two pulses, FM
        self._apply()
        return ""

    def misconfigure(self, *names: str) -> None:
        """All of its modes, or the named ones."""
        self.states |= dict.fromkeys(names or self.states, 1.0)
        self._apply()

    def _apply(self) -> None:
        output = self._outputs[0]
        for key, low, high in self._LIMITS:
            output[key] = min(max(output[key], low), high)
        active = {key for key, value in self.states.items() if value}
        hertz = LEFT_FREQUENCY if active & set("wcg") else output["f"] * 1e6 + _DEVIATION * ("/" in active)
        # Sweeps and AM play stored levels.
        level = 20.0 if active & set("wcgA") else output["W"] + _GAINS["pulse"] * bool(active & set("jD"))
        self._physics.change(frequency=hertz, level=level, on=all(output[key] for key in "Erh"))

    def _split(self, data: bytes) -> list[bytes]:
        return [data, b""] if data else [b""]

    def _answer(self, request: str, fail: bool) -> str:
        commands = self._COMMAND.findall(request)
        # It has no error queue: a failure shows as settings that were not taken.
        replies = [
            self._run(command) for command in commands if not (fail and command[1:2].isdigit() and command[0] != "v")
        ]
        self._apply()
        return "".join(f"{reply}\n" for reply in replies if reply)

    def _run(self, command: str) -> str:
        output, key, value = self._outputs[self._selected], command[0], command[1:]
        fixed = {"+": "WFT SynthHD EMULATED", "-": "1", "v0": "Firmware Version 3.22", "v1": "Hardware Version 2.06"}
        fixed |= {"v2": "HD", "C?": str(self._selected), "V": str(int(not self.unlevelled))}
        fixed |= {"p": str(int(bool(output["E"]) and not self.unlocked))}
        if command in fixed:
            return fixed[command]
        output = self.states if key in self.states else output
        if value == "?":
            return format(output[key], {"f": ".8f", "W": ".3f"}.get(key, ".0f"))
        if key == "e":
            self.eeprom_writes += 1
        elif key == "C":
            self._selected = int(value == "1")
        elif key not in self.stuck:
            output[key] = float(value)
        return ""
