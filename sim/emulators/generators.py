"""Emulated signal generators."""

import re
from dataclasses import dataclass

from sixport_daq.sim.bench import SimulatedBench
from sixport_daq.sim.emulators.scpi import HERTZ, Handler, ScpiError, ScpiInstrument, boolean, choice, number
from sixport_daq.sim.emulators.wire import RequestReply


@dataclass(frozen=True)
class Model:
    identity: str
    frequencies: tuple[float, float]
    levels: tuple[float, float]
    level_header: str = "POWer[:LEVel][:IMMediate][:AMPLitude]"
    lacks: str = "^$"  # a pattern for the headers that it does not know
    joins: bool = True
    frequency_format: str = "{0:+.11E}"


MODELS = {
    "mxg": Model("Agilent Technologies, N5181A, EMULATED, A.01.80", (100e3, 6e9), (-110, 19)),
    "psg": Model("Agilent Technologies, E8257D, EMULATED, C.06.10", (250e3, 20e9), (-135, 20)),
    "smb": Model(
        "Rohde&Schwarz,SMB100A,EMULATED,3.1", (100e3, 20e9), (-120, 30), lacks="MODul", frequency_format="{0:.3f}"
    ),
    "siglent": Model(
        "Siglent Technologies,SSG3032X,EMULATED,2.1", (9e3, 3.2e9), (-110, 20), lacks="QUES|MOD", joins=False
    ),
    "rigol": Model(
        "Rigol Technologies,DSG830,EMULATED,00.01",
        (9e3, 3e9),
        (-110, 20),
        "LEVel",
        "QUES.*FREQ|MOD",
        False,
        "{1:.9f}MHz",
    ),
    "hp-8648": Model("Hewlett-Packard, 8648C, EMULATED, B.04", (100e3, 3.2e9), (-136, 13), lacks="QUES.*FREQ|MOD"),
}


class EmulatedScpiGenerator(ScpiInstrument):
    def __init__(self, bench: SimulatedBench, model: Model) -> None:
        self._bench, self._model = bench, model
        self.unlocked = self.unlevelled = False
        frequency, level = "[SOURce]:FREQuency[:CW]", f"[SOURce]:{model.level_header}"
        commands: dict[str, Handler] = {
            frequency: lambda text, _: self._set("frequency", number(text, HERTZ), model.frequencies),
            f"{frequency}?": lambda text, _: self._frequency(text),
            level: lambda text, _: self._set("level", number(text, {"": 1, "DBM": 1}), model.levels),
            f"{level}?": lambda text, _: f"{_or_limit(bench._now.level, text, model.levels):+.8E}",
            "OUTPut[:STATe]": lambda text, _: bench._change(on=boolean(text)),
            "OUTPut[:STATe]?": lambda *_: str(int(bench._now.on)),
            "OUTPut:MODulation[:STATe]": lambda text, _: _only(choice(text, "OFF", "0")),
            "[SOURce]:FREQuency:MODE": lambda text, _: _only(choice(text, "CW", "FIXed")),
            "STATus:QUEStionable:FREQuency:CONDition?": lambda *_: f"+{int(self.unlocked)}",
            "STATus:QUEStionable:POWer:CONDition?": lambda *_: f"+{int(self.unlevelled)}",
        }
        known = {header: handler for header, handler in commands.items() if not re.search(model.lacks, header)}
        super().__init__(model.identity, known, model.joins)
        self._preset()

    def _preset(self) -> None:
        self._bench._change(frequency=1e9, level=self._model.levels[0], on=False)

    def _frequency(self, text: str) -> str:
        hertz = _or_limit(self._bench._now.frequency, text, self._model.frequencies)
        return self._model.frequency_format.format(hertz, hertz / 1e6)

    def _set(self, name: str, value: float, limits: tuple[float, float]) -> None:
        self._bench._change(**{name: min(max(value, limits[0]), limits[1])})
        if not limits[0] <= value <= limits[1]:
            raise ScpiError(-222, "Data out of range;value clipped to limit")


def _only(_: str) -> None:
    """For a setting of which the emulator has one value."""


def _or_limit(value: float, text: str, limits: tuple[float, float]) -> float:
    return limits[choice(text, "MINimum", "MAXimum") == "MAX"] if text else value


class EmulatedSynthHD(RequestReply):
    """Output A feeds the junction. As on the real one, one write is one message, and mistakes are met with silence."""

    serial = True
    _COMMAND = re.compile(r"v[012]|[-+pVe]|[CfWErh](?:\?|-?\d+(?:\.\d*)?)")
    _LIMITS = (("f", 10.0, 15_000.0), ("W", -70.0, 20.0))

    def __init__(self, bench: SimulatedBench) -> None:
        super().__init__()
        self._bench = bench
        self.unlocked = self.unlevelled = False
        self.eeprom_writes = 0
        self._restart()

    def _restart(self) -> str:
        self._selected = 0
        self._outputs = [{"f": 1000.0, "W": -70.0, "E": 0.0, "r": 0.0, "h": 0.0} for _ in "AB"]
        self._apply()
        return ""

    def _apply(self) -> None:
        output = self._outputs[0]
        for key, low, high in self._LIMITS:
            output[key] = min(max(output[key], low), high)
        self._bench._change(frequency=output["f"] * 1e6, level=output["W"], on=all(output[key] for key in "Erh"))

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
        if value == "?":
            return format(output[key], {"f": ".8f", "W": ".3f"}.get(key, ".0f"))
        if key == "e":
            self.eeprom_writes += 1
        elif key == "C":
            self._selected = int(value == "1")
        else:
            output[key] = float(value)
        return ""
