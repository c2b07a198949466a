"""What the columns of a readings file may be called, and what to do about one that is called something else."""

import re
from collections import Counter

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.readings import DETECTORS
from sixport_daq.files.table import Batch, Table

_NAMES = {
    "load": "load standard dut carga",
    "frequency": "frequency freq f frecuencia frec frequencia frequence frequenz frequenza",
    "level": "level nivel niveau pegel livello",
    "temperature": "temperature temp temperatura temperatur",
    "time": "unixtime",
    "flags": "flags",
    "remaining": "remaining",
    **{detector: " ".join(letter + detector[1] for letter in "dpv") for detector in DETECTORS},
}
ALIASES = {alias: name for name, aliases in _NAMES.items() for alias in aliases.split()}
DARK_WORDS = ("off", "dark", "rf off", "apagado", "apagada", "oscuro", "aus")
_UNITS = {"frequency": "[kmgt]?hz|rad/s", "level": "dbm", "temperature": "(?:[°o]|deg) ?[cf]"}
_EXAMPLES = {"frequency": "frequency (GHz)", "level": "level (dBm)", "temperature": "temperature (degC)"}


class UnknownColumns:
    """An ignored column may be the one that tells rows apart, and rows that are not told apart get averaged."""

    def __init__(self, table: Table) -> None:
        self._table, self._lit_rows = table, 0
        self._dark_rows: Counter[str] = Counter()
        self._first_dark: dict[str, str] = {}
        self._numeric: dict[str, bool] = {}

    def look_at(self, batch: Batch, lit: Array) -> None:
        """`lit` marks the rows that the known columns take for readings with RF on."""
        self._lit_rows += int(lit.sum())
        for heading, cells in batch.unknown.items():
            self._numeric.setdefault(heading, bool(re.match(r"\s*[\d.,]*\d", cells[0])))
            if words := {cell for cell in set(cells) if cell.strip().lower() in DARK_WORDS}:
                for row in np.flatnonzero(lit & np.array([cell in words for cell in cells])):
                    self._dark_rows[heading] += 1
                    self._first_dark.setdefault(heading, f"line {batch.lines[row]}: {cells[row].strip()!r}")

    def judge(self) -> None:
        path, known = self._table.path, self._table.units
        for heading, count in self._dark_rows.items():
            if count < self._lit_rows:  # what is off in every row is some other switch
                text = (
                    f"{path}, {self._first_dark[heading]} in the unknown column {heading!r} may mark a dark reading. "
                    "If so, write 'off' in a column 'level (dBm)'; if not, remove that column."
                )
                if "level" not in known:
                    raise InputError(text)
                warn(text)
        for heading, unit in self._table.unknown_units.items():
            meant = next((name for name, units in _UNITS.items() if re.fullmatch(units, unit.lower())), None)
            if meant == "frequency" and meant not in known:
                raise InputError(
                    f"{path}: there is no frequency column, and {heading!r} may be it. If so, head it "
                    f"'frequency ({unit})'; if not, remove it."
                )
            meant = meant or ("frequency" if not unit and self._numeric.get(heading) else None)
            if meant and meant not in known:
                example = _EXAMPLES[meant]
                warn(f"{path}: the column {heading!r} is ignored. If it is the {meant}, head it like {example!r}.")
