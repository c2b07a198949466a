"""What one line of a streaming board says: four numbers, perhaps with labels, units and a temperature."""

import re
from typing import NamedTuple

_LABEL = re.compile(r"([A-Za-z]\w*)\s*[:=]")
_NUMBER = re.compile(r"[+-]?\d+(?:\.\d+)?(?:[eE][+-]?\d{1,2})?")
_UNIT = re.compile(r"(?<=\d)\s*(dBm|[mun]?[VW]|mv|v)\b(?!\s*[:=])")
# It must have its unit, as T may be a time. A degree sign arrives as one or two characters that are not ASCII.
_TEMPERATURE = re.compile(r"\bT(?:emp[a-z]*)?\s*[:=]\s*([+-]?\d+(?:[.,]\d+)?)\s*(?:deg|\ufffd{0,2})\s*C\b[,;]?", re.I)
_DETECTOR = re.compile(r"[DPV]_?([3-6])", re.I)


class Layout(NamedTuple):
    """What all sound lines of one board share."""

    labels: tuple[str, ...]
    units: tuple[str, ...]

    @property
    def detectors(self) -> tuple[str, ...] | None:
        """The detector in each column, if the labels say. A0 to A3, or P1 to P4, only count the inputs."""
        named = tuple(f"D{found[1]}" for label in self.labels if (found := _DETECTOR.fullmatch(label)))
        return named if len(named) == 4 else None


class Line(NamedTuple):
    numbers: list[float]
    layout: Layout
    celsius: float | None


def parse_line(text: str) -> Line | None:
    """None unless it has four numbers."""
    thermometer = _TEMPERATURE.search(text)
    celsius = float(thermometer[1].replace(",", ".")) if thermometer else None
    text = _TEMPERATURE.sub(" ", text, count=1).strip(" \t,;")
    layout = Layout(tuple(_LABEL.findall(text)), tuple(unit.replace("v", "V") for unit in _UNIT.findall(text)))
    bare = _LABEL.sub(" ", _UNIT.sub("", text))
    for words in (re.sub("[,;]", " ", bare).split(), bare.replace(";", " ").replace(",", ".").split()):
        if len(words) == 4 and all(map(_NUMBER.fullmatch, words)):
            return Line([float(word) for word in words], layout, celsius)
    return None
