"""The readings format: a table with one row for each reading, whose columns may go by many names."""

import re
from collections import Counter
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.readings import (
    COLUMNS,
    DARK,
    DETECTORS,
    DUAL_DETECTORS,
    Readings,
    state_name,
)
from sixport_daq.files.log_format import (
    ASK_CHANNELS,
    ASK_UNIT,
    FREQUENCY,
    SKIP,
    Hints,
    LogFormat,
    detectors_among,
    labels_to_detectors,
    parse_unit,
)
from sixport_daq.files.positions import EMPTY, PositionColumns
from sixport_daq.files.serial_log import is_log
from sixport_daq.files.storage import PathLike
from sixport_daq.files.table import Batch, MissingColumns, Table, heading_key

# What may stand before a detector's name or number. All these are spelt as `heading_key` gives them.
_QUANTITIES = "detector det port puerto voltage voltaje tension power potencia reading lectura salida diode diodo"
_DETECTOR_NAMES = ["d", "p", "v", "vd", "vp"] + [
    word + letter for word in _QUANTITIES.split() for letter in ("", "d", "p", "v", "detector", "deldetector", "puerto")
]
_NAMES = {
    "load": "load standard dut carga",
    "frequency": "frequency freq f frecuencia frec frequencia frequence frequenz frequenza",
    "level": "level nivel niveldepotencia niveldeentrada niveldelgenerador potenciadeentrada niveau pegel livello",
    "temperature": "temperature temp temperatura temperatur",
    "sensor": "sensor powersensor sensorpower powermeter sensordepotencia",
    "time": "unixtime",
    "flags": "flags",
    "remaining": "remaining",
    **{detector: " ".join(name + detector[1] for name in _DETECTOR_NAMES) for detector in DETECTORS},
}
ALIASES = {alias: name for name, aliases in _NAMES.items() for alias in aliases.split()}
_SIDES = ["port", "puerto", "p", "sixport", "side"]
# `state` is known only beside eight detectors: in a one-port table, such a column may say anything.
_DUAL_ALIASES = (
    {alias: name for alias, name in ALIASES.items() if name not in DETECTORS}
    | dict.fromkeys(["state", "feedstate", "estado"], "state")
    | {
        spelt: f"port{port} {detector}"
        for port in "12"
        for detector in DETECTORS
        for side in _SIDES
        for letter in "dpv"
        for spelt in (side + port + letter + detector[1], letter + detector[1] + side + port)
    }
)
# These name the load only if no other column does.
_MAYBE_LOAD = re.compile("name|label|device|sample|nombre.*|patron|estandar|muestra|dispositivo|etiqueta|tipodecarga")
# Inputs, numbered as the board has them.
_INPUTS = {
    f"{name}{number}": f"input {name}{number}"
    for name in ["a", "ai", "ain", "adc", "in", "ch", "channel", "canal", "det", "detector", "d", "p", "v"]
    for number in range(16)
}
DARK_WORDS = ("off", "dark", "rf off", "apagado", "apagada", "oscuro", "aus")
_LIT_WORDS = ("on", "encendido", "true", "false")
_UNITS = {"frequency": "[kmgt]?hz|rad/s", "level": "dbm", "temperature": "(?:[°o]|deg) ?[cf]"}
_STATES = 4  # a column with more different cells is no switch
_DIM = 0.02  # of the weakest other row: below this, all four detectors show only their offsets
_EXAMPLES = {"frequency": "frequency (GHz)", "level": "level (dBm)", "temperature": "temperature (degC)"}
FORMAT, VERSION = "sixport-readings", 1
MAP_VERSION = 2  # only with positions, which a reader of version 1 would pass over, and so average all spots
SENSOR_VERSION = 3  # only with a power sensor's column
# The further columns of numbers, and the words that may stand in them.
_OPTIONAL = {
    "frequency": {},
    "temperature": EMPTY,
    "level": dict.fromkeys(DARK_WORDS, DARK) | {"nan": np.nan},
    "time": EMPTY,
    "sensor": EMPTY,
}
_NOTHING = Hints(remembered=LogFormat())
_CELSIUS = (-65, 150)  # beyond any detector's rating: kelvins, or a thermometer's code for a fault


def _by_inputs(path: PathLike, text: str, hints: Hints, missing: MissingColumns) -> tuple[Table, LogFormat]:
    """A table with columns such as A0 to A3, whose detectors it does not name."""
    table = Table(path, text, ALIASES | _INPUTS, ())
    inputs = [name for name in table.units if name in _INPUTS.values()]
    # With nothing but these it may be a board's log, and with D3 and D4 among them a column is just missing.
    if len(inputs) < len(DETECTORS) or sum(d in missing.found for d in DETECTORS) > 2:
        raise missing
    if len(inputs) == len(table.units) and (not table.unknown_units or is_log(text)):
        raise missing
    labels = [name.removeprefix("input ") for name in inputs]
    channels = [name for name in hints.channels_of(str(table.path), labels) if not name.startswith(FREQUENCY)]
    wanted = channels if len(inputs) > len(DETECTORS) else detectors_among(channels)
    if len(inputs) != len(wanted):
        if hints.channels:
            raise missing
        raise InputError(f"{table.path}: its columns number the inputs, not the detectors. Give {ASK_CHANNELS}.")
    renamed = {name: detector for name, detector in zip(inputs, wanted, strict=True) if detector != SKIP}
    aliases = {key: name for key, name in ALIASES.items() if name not in DETECTORS}
    aliases |= {key: renamed[name] for key, name in _INPUTS.items() if name in renamed}
    log_format = LogFormat(tuple(wanted), labels_to_detectors(labels, wanted), assumed=hints.assumes)
    return Table(path, text, aliases, DETECTORS), log_format


def _dual_table(path: PathLike, text: str) -> Table | None:
    """None if no column is a dual six-port's."""
    try:
        table = Table(path, text, _DUAL_ALIASES, DUAL_DETECTORS)
    except MissingColumns as missing:
        if set(missing.found) & set(DUAL_DETECTORS):
            raise missing from None
        return None
    if "state" not in table.units:
        raise InputError(
            f"{table.path}: readings of two six-ports need a column 'state', which names the feed's state in each row."
        )
    return table


def _detectors_of(table: Table) -> tuple[str, ...]:
    return DUAL_DETECTORS if "state" in table.units else DETECTORS


def has_detectors_alone(path: PathLike, text: str) -> bool:
    table = Table(path, text, ALIASES, ())
    return table.units.keys() == set(DETECTORS) and not table.unknown_units


def _adopt_load(table: Table) -> None:
    """A column that is headed like a name, or else the first column if it has words in it."""
    cells = table.first_unknown_cells()
    if likely := [heading for heading in cells if _MAYBE_LOAD.fullmatch(heading_key(heading))]:
        table.adopt(likely[0], "load")
        return
    for heading, cell in cells.items():
        if table.is_leftmost(heading) and cell[:1].isalpha() and cell.lower() not in (*DARK_WORDS, *_LIT_WORDS):
            warn(f"{table.path}: no column is headed 'load', so the first, {heading!r}, is taken to name the loads.")
            table.adopt(heading, "load")


def _readings_table(path: PathLike, text: str, hints: Hints) -> tuple[Table, LogFormat]:
    """And what it tells of logs with no header: a table of detectors alone may be a log with one."""
    log_format = LogFormat()
    try:
        table = Table(path, text, ALIASES, DETECTORS)
    except MissingColumns as missing:
        dual = _dual_table(path, text)
        table, log_format = (dual, log_format) if dual else _by_inputs(path, text, hints, missing)
        if hints.channels and dual:
            warn(f"{table.path}: it is read as its header says, and not by the channels given.")
    else:
        headed = detectors_among(list(table.units))
        if hints.channels and headed != detectors_among(hints.channels):
            warn(f"{table.path}: it is read as its header says, {','.join(headed)}, and not by the channels given.")
        elif hints.channels or (table.units.keys() <= {*DETECTORS, FREQUENCY} and not table.unknown_units):
            log_format = LogFormat(hints.channels or tuple(table.units))
    if "load" not in table.units:
        _adopt_load(table)
    return table, log_format


class _UnknownColumns:
    """An ignored column may be the one that tells rows apart, and rows that are not told apart get averaged."""

    def __init__(self, table: Table) -> None:
        self._table, self._lit_rows = table, 0
        self._dark_rows: Counter[str] = Counter()
        self._first_dark: dict[str, str] = {}
        self._numeric: dict[str, bool] = {}
        self._sizes: dict[str, dict[str, tuple[float, float]]] = {}  # by heading and cell: the least and the most

    def look_at(self, batch: Batch, lit: Array, size: Array) -> None:
        """`lit` marks the rows that the known columns take for readings with RF on; `size` is their largest |value|."""
        self._lit_rows += int(lit.sum())
        for heading, cells in batch.unknown.items():
            self._numeric.setdefault(heading, bool(re.match(r"\s*[\d.,]*\d", cells[0])))
            if len(sizes := self._sizes.setdefault(heading, {})) <= _STATES:
                for cell, value in zip(cells, size.tolist(), strict=True):
                    least, most = sizes.get(cell, (value, value))
                    sizes[cell] = min(least, value), max(most, value)
            if words := {cell for cell in set(cells) if cell.strip().lower() in DARK_WORDS}:
                for row in np.flatnonzero(lit & np.array([cell in words for cell in cells])).tolist():
                    self._dark_rows[heading] += 1
                    self._first_dark.setdefault(heading, f"line {batch.lines[row]}: {cells[row].strip()!r}")

    def _dim_state(self, heading: str) -> str | None:
        """The cell that goes with next to no signal, as "off" does in any language. A plain level is not one."""
        if not 1 < len(sizes := self._sizes[heading]) <= _STATES:
            return None
        dimmest, *others = sorted(sizes, key=lambda cell: sizes[cell][1])
        is_dim = sizes[dimmest][1] < _DIM * min(sizes[cell][0] for cell in others)
        return dimmest.strip() if is_dim and not re.match(r"\s*[-−]\d", dimmest) else None

    def judge(self) -> None:
        path, known = self._table.path, self._table.units
        for heading in self._sizes if "level" not in known else ():
            if heading not in self._dark_rows and (cell := self._dim_state(heading)) is not None:
                warn(
                    f"{path}: the rows with {cell!r} in the unknown column {heading!r} look like dark readings, and "
                    "count as ordinary ones. If RF was off, write 'off' for them in a column 'level (dBm)'."
                )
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


def _finished_length(text: str) -> int:
    """How much of a recording's text is left without the point that was being written when it stopped."""
    end = len(text)
    while True:
        end = text.rfind("\n", 0, end) + 1
        last = text[text.rfind("\n", 0, max(end - 1, 0)) + 1 : end].rstrip("\r\n").rpartition(",")[2]
        if not last.isdigit() or last == "0":
            return end
        end -= 1


def _columns(unknown: _UnknownColumns, places: PositionColumns, table: Table, batch: Batch) -> dict[str, Array]:
    # Only our recordings have flags, and only there does `nan` stand for an overload.
    overload = {"nan": np.nan} if "flags" in batch.cells else None
    columns = {name: table.numbers(batch, name, overload) for name in _detectors_of(table)}
    named, rows = "load" in batch.cells, len(batch.lines)
    columns["load"] = table.texts(batch, "load") if named else np.full(rows, "", dtype=object)
    columns |= {"line": np.array(batch.lines), "frequency": np.full(rows, np.nan), "level": np.full(rows, np.nan)}
    columns |= {name: table.numbers(batch, name, words) for name, words in _OPTIONAL.items() if name in batch.cells}
    if "flags" in batch.cells:
        columns["flags"] = table.flags(batch)
    lit = columns["level"] != DARK
    unknown.look_at(batch, lit, np.abs([columns[name] for name in _detectors_of(table)]).max(axis=0))
    if (wrong := lit & ((columns["frequency"] <= 0) | (named & (columns["load"] == "")))).any():
        raise table.error(batch.lines[int(wrong.argmax())], "a reading needs a load and a frequency above zero.")
    if "state" in batch.cells:
        columns["state"] = np.array([*map(state_name, table.texts(batch, "state"))], dtype=object)
        if (wrong := lit & (columns["state"] == "")).any():
            raise table.error(batch.lines[int(wrong.argmax())], "a reading with RF on needs the feed's state.")
    return columns | places.read(batch) | places.visits(batch)


def _detector_columns(
    table: Table, columns: dict[str, Array], hints: Hints
) -> tuple[list[tuple[Array, str]], set[str]]:
    """Each in volts or watts, and the units that they had. The header's counts, where it is a voltage or a power."""
    converted, overruled, units = [], "", set()
    for detector in _detectors_of(table):
        try:
            converted.append(table.in_unit(detector, columns[detector], ("V", "W")))
        except InputError as problem:
            if (usual := hints.usual_unit) is None:
                raise InputError(f"{problem} Or give {ASK_UNIT}.") from None
            converted.append((usual(columns[detector]), usual.target))
            units.add(str(usual))
        else:
            units.add(table.units[detector])
            if hints.unit and not hints.unit.same_as(parse_unit(table.units[detector])):
                overruled = table.units[detector]
    if overruled:
        warn(f"{table.path}: it is read in {overruled}, as its header says, and not in the unit that was given.")
    return converted, units


def _sensor_column(table: Table, reported: Array, line: Array, dark: Array) -> Array:
    """In dBm. With RF off a sensor shows only its own noise, which is of no use."""
    reported = np.where(dark, np.nan, reported)
    if not table.units["sensor"].lower().startswith("db") and table.units["sensor"] and (reported <= 0).any():
        raise table.error(line[reported <= 0][0], "the sensor's power must be above zero. Zero it, or empty the cell.")
    return np.asarray(table.in_unit("sensor", reported, ("dBm",))[0])


def parse_readings(path: PathLike, text: str, hints: Hints = _NOTHING) -> Readings:
    """Of one table, which may have no rows. With no column for them, the loads' names are empty."""
    recorded = text.startswith(f'# format: "{FORMAT}"\n') and ",remaining\n" in text
    if (
        recorded
        and not re.search(r",\d+\.\d{6},0\s*$", text[-100:])
        and text[(end := _finished_length(text)) :].strip()
    ):
        warn(f"{path}: the recording stops in the middle of a point, which is left out. --resume measures it again.")
        text = text[:end]
    table, log_format = _readings_table(path, text, hints)
    path = table.path
    metadata = table.metadata(FORMAT, SENSOR_VERSION)
    places, unknown = PositionColumns(table), _UnknownColumns(table)
    columns = table.gather(partial(_columns, unknown, places)) or dict.fromkeys(
        (*_detectors_of(table), "load", "frequency", "level", "line"), np.zeros(0)
    )
    unknown.judge()
    for heading in places.ignored:
        warn(
            f"{path}: the column {heading!r} is ignored, so rows that differ only there are averaged. If it is a "
            "position, give it a unit of length, like 'x (mm)', and keep one column for each axis."
        )
    converted, units = _detector_columns(table, columns, hints)
    if len(units) == 1 and (log_format.channels or str(hints.unit) in units):
        log_format = replace(log_format, unit=units.pop())
    if len({kind for _, kind in converted}) > 1:
        count = "four" if len(converted) == len(DETECTORS) else "eight"
        raise InputError(
            f"{path}: some detector columns are voltages and some are powers. Give all {count} in one kind."
        )
    dark = columns["level"] == DARK
    if "level" in table.units and len(dark):
        columns["level"] = np.where(dark, DARK, table.in_unit("level", columns["level"], ("dBm",))[0])
    if not isinstance(metadata.get("bench", {}), dict):
        raise InputError(f"{path}: its '# bench:' line is damaged. Remove that line.")
    for name, target in (("frequency", "Hz"), ("temperature", "degC")):
        if name in table.units and name in columns:
            columns[name] = table.in_unit(name, columns[name], (target,))[0]
    if "sensor" in columns:
        columns["sensor"] = _sensor_column(table, columns["sensor"], columns["line"], dark)
    celsius = columns.get("temperature", np.zeros(0))
    if (odd := (celsius < _CELSIUS[0]) | (celsius > _CELSIUS[1])).any():
        warn(
            f"{table.where(columns['line'][odd][0])}: no detector works at {celsius[odd][0]:.4g} °C. "
            "Check the column's unit, and empty the cells where the thermometer failed."
        )
    columns["frequency"] = np.round(columns["frequency"], 3)
    fields: dict[str, Any] = {name: column for name, column in columns.items() if name in COLUMNS}
    values, position = np.column_stack([values for values, _ in converted]), places.gathered(columns, ~dark)
    return log_format.stamped(
        Readings(**fields, values=values, unit=converted[0][1], metadata=metadata, position=position)
    )
