"""The list modes of emulated generators, after Keysight's SCPI reference for the MXG and R&S's SMB100A manual."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import ClassVar, Protocol

from sixport_daq.core.scpi_syntax import HERTZ, ScpiError, boolean, choice, number
from sixport_daq.sim.emulators.scpi import Handler

LIST = "[SOURce]:LIST"
LEFT_FREQUENCY = 1.9e9  # where the last user's sweep stands
_DBM, _SECONDS = {"": 1.0, "DBM": 1.0}, {"": 1.0, "S": 1.0, "MS": 1e-3, "US": 1e-6}
_SWITCH = ("ON", "OFF", "1", "0")
_CONFLICT = -221, "Settings conflict"


class Limits(Protocol):
    @property
    def frequencies(self) -> tuple[float, float]: ...

    @property
    def levels(self) -> tuple[float, float]: ...


class EmulatedList(ABC):
    """It starts with the last user's list, at full power. A preset does not clear a list."""

    most: int  # points
    with_level: bool  # FREQ:MODE LIST plays the levels too
    # By header: the value after a preset, the one that the last user left, and the words that it can take.
    OPTIONS: ClassVar[dict[str, tuple[str, str, tuple[str, ...]]]]

    def __init__(self, limits: Limits, changed: Callable[[], None], rf_on: Callable[[], bool]) -> None:
        self._limits, self._changed, self._rf_on = limits, changed, rf_on
        self.columns = {"FREQuency": [LEFT_FREQUENCY] * 3, "POWer": [float(limits.levels[1])] * 3, "DWELl": [0.01] * 3}
        self.stuck: set[str] = set()  # columns that ignore their command
        self.slips: dict[int, int] = {}  # by a trigger's number, from 1: the steps that it makes in place of one
        self.triggers = 0
        self.preset()

    def preset(self) -> None:
        self.options = {header: values[0] for header, values in self.OPTIONS.items()}
        self.index, self.selected, self.pending = 0, False, False

    def misconfigure(self) -> None:
        self.options = {header: values[1] for header, values in self.OPTIONS.items()}

    def commands(self) -> dict[str, Handler]:
        commands: dict[str, Handler] = {}
        for header in self.OPTIONS:
            commands[header], commands[f"{header}?"] = partial(self._choose, header), partial(self._chosen, header)
        for name in self.columns:
            commands[f"{LIST}:{name}"], commands[f"{LIST}:{name}?"] = partial(self._fill, name), partial(self._of, name)
        return commands

    def _choose(self, header: str, text: str, _: int) -> None:
        words = self.OPTIONS[header][2]
        self.options[header] = str(int(boolean(text))) if words is _SWITCH else choice(text, *words)

    def _chosen(self, header: str, *_: object) -> str:
        return self.options[header]

    def _fill(self, name: str, text: str, _: int) -> None:
        units, (low, high) = {
            "FREQuency": (HERTZ, self._limits.frequencies),
            "POWer": (_DBM, self._limits.levels),
            "DWELl": (_SECONDS, (1e-3, 100.0)),
        }[name]
        values = [number(part.strip(), units) for part in text.split(",")]
        if len(values) > self.most:
            raise ScpiError(-223, "Too much data")
        if not low <= min(values) <= max(values) <= high:
            raise ScpiError(-222, "Data out of range")
        if name not in self.stuck:
            self.columns[name] = values
            self._changed()

    def _of(self, name: str, *_: object) -> str:
        return ",".join(f"{value:+.11E}" for value in self.columns[name])

    def present(self, name: str) -> float:
        column = self.columns[name]
        return column[min(self.index, len(column) - 1)]

    @abstractmethod
    def select(self, on: bool) -> None:
        """FREQ:MODE is set to LIST, or to something else."""

    @abstractmethod
    def _listens_to(self, source: str) -> bool: ...

    @abstractmethod
    def _advance(self) -> None: ...

    def trigger(self, source: str) -> bool:
        """From the "BUS" or the "EXT" input. True if it stepped."""
        if not (self.selected and self._listens_to(source)):
            return False
        self.triggers += 1
        steps = self.slips.get(self.triggers, 1)
        for _ in range(steps):
            self._advance()
        self._changed()
        return steps > 0

    def _on_bus(self, *_: object) -> None:
        self.trigger("BUS")


class KeysightList(EmulatedList):
    """INIT starts one sweep, which is a pending operation until it ends: *OPC? waits for that. Points count from 1."""

    most, with_level = 1601, False
    OPTIONS: ClassVar = {
        f"{LIST}:TYPE": ("STEP", "STEP", ("LIST", "STEP")),
        f"{LIST}:MODE": ("AUTO", "MAN", ("AUTO", "MANual")),
        f"{LIST}:DIRection": ("UP", "DOWN", ("UP", "DOWN")),
        f"{LIST}:RETRace": ("1", "1", _SWITCH),
        f"{LIST}:TRIGger:SOURce": ("IMM", "KEY", ("BUS", "IMMediate", "EXTernal", "KEY")),
        "TRIGger[:SEQuence]:SOURce": ("IMM", "KEY", ("BUS", "IMMediate", "EXTernal", "KEY")),
        "TRIGger[:SEQuence]:SLOPe": ("POS", "NEG", ("POSitive", "NEGative")),
        "INITiate:CONTinuous[:ALL]": ("0", "1", _SWITCH),
        "ROUTe[:CONNectors]:TOUT": ("SWE", "PVID", ("SWEep", "SETTled", "PVIDeo", "PSYNc")),
    }

    def commands(self) -> dict[str, Handler]:
        point: Handler = lambda *_: f"+{self.index + 1}"  # noqa: E731
        return super().commands() | {
            "*TRG": self._on_bus,
            "INITiate[:IMMediate][:ALL]": self._initiate,
            "ABORt": lambda *_: setattr(self, "pending", False),
            "[SOURce]:SWEep:CPOint?": point,
            f"{LIST}:CPOint?": point,
        }

    def _is(self, header: str, value: str) -> bool:
        return self.options[f"{LIST}:{header}"] == value

    def present(self, name: str) -> float:
        left = {"FREQuency": LEFT_FREQUENCY, "POWer": self._limits.levels[1]}  # of the step sweep
        return super().present(name) if self._is("TYPE", "LIST") else left[name]

    def select(self, on: bool) -> None:
        self.selected, self.pending = on, self.pending and on

    def _initiate(self, *_: object) -> None:
        lengths = {len(column) for column in self.columns.values()}
        if self.pending or self.options["INITiate:CONTinuous[:ALL]"] == "1":
            raise ScpiError(-213, "Init ignored")
        if len(lengths - {1}) > 1:  # a single value serves every point
            raise ScpiError(-226, "Lists not same length")
        self._last, self.pending = max(lengths) - 1, self.selected
        self.index = 0 if self._is("DIRection", "UP") else self._last
        while self.pending and self._listens_to("IMM"):
            self._advance()
        self._changed()

    def _listens_to(self, source: str) -> bool:
        started = self.pending and self.options["TRIGger[:SEQuence]:SOURce"] == "IMM"
        edge = source != "EXT" or self.options["TRIGger[:SEQuence]:SLOPe"] == "POS"
        return started and edge and self._is("MODE", "AUTO") and self._is("TRIGger:SOURce", source)

    def _advance(self) -> None:
        following = self.index + (1 if self._is("DIRection", "UP") else -1)
        if self.pending and 0 <= following <= self._last:
            self.index = following
        elif self.pending:
            self.pending, self.index = False, self._last - self.index if self._is("RETRace", "1") else self.index


class RohdeList(EmulatedList):
    """A list is a file, is learnt and started only with RF on, and begins again after its end. Points count from 0."""

    most, with_level = 2000, True
    OPTIONS: ClassVar = {
        f"{LIST}:MODE": ("AUTO", "AUTO", ("AUTO", "STEP")),
        f"{LIST}:TRIGger:SOURce": ("AUTO", "AUTO", ("AUTO", "SINGle", "EXTernal")),
        "[SOURce]:INPut:TRIGger:SLOPe": ("POS", "NEG", ("POSitive", "NEGative")),
    }

    def preset(self) -> None:
        super().preset()
        self.file, self._range, self._learnt = "", {"STARt": 0, "STOP": 0}, False

    def misconfigure(self) -> None:
        super().misconfigure()
        self.file, self._range = "theirs", {"STARt": 1, "STOP": 2}

    def commands(self) -> dict[str, Handler]:
        return super().commands() | {
            "*TRG": self._on_bus,
            f"{LIST}:TRIGger:EXECute": self._on_bus,
            f"{LIST}:SELect": lambda text, _: setattr(self, "file", text.strip("\"'")),
            f"{LIST}:LEARn": self._learn,
            f"{LIST}:RESet": self._reset,
            f"{LIST}:INDex?": lambda *_: str(self.index),
            **{f"{LIST}:INDex:{end}": partial(self._limit, end) for end in self._range},
        }

    def _fill(self, name: str, text: str, suffix: int) -> None:
        if not self.file:
            raise ScpiError(-256, "File name not found")
        self._learnt = False
        super()._fill(name, text, suffix)

    def _limit(self, end: str, text: str, _: int) -> None:
        if not 0 <= number(text) < len(self.columns["FREQuency"]):
            raise ScpiError(-222, "Data out of range")
        self._range[end] = int(number(text))

    def _learn(self, *_: object) -> None:
        if len(self.columns["FREQuency"]) != len(self.columns["POWer"]):
            raise ScpiError(-226, "Lists not same length")
        if not self._rf_on():
            raise ScpiError(*_CONFLICT)
        self._learnt = True

    def _reset(self, *_: object) -> None:
        self.index = self._range["STARt"]
        self._changed()

    def select(self, on: bool) -> None:
        if on and not (self._rf_on() and self._learnt):
            raise ScpiError(*_CONFLICT)
        self.selected = on

    def _listens_to(self, source: str) -> bool:
        edge = source != "EXT" or self.options["[SOURce]:INPut:TRIGger:SLOPe"] == "POS"
        return edge and self.options[f"{LIST}:TRIGger:SOURce"] == {"BUS": "SING"}.get(source, source)

    def _advance(self) -> None:
        first, last = self._range.values()
        self.index = last if self.options[f"{LIST}:MODE"] == "AUTO" else self.index + 1 if self.index < last else first
