"""Detector curves: a table of the power at a detector's input and what the detector then reads."""

import numpy as np

from sixport_daq.calibration.known.given import GivenCurves
from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError
from sixport_daq.core.readings import DETECTORS
from sixport_daq.files.headings import ALIASES, DARK_WORDS
from sixport_daq.files.storage import MEGABYTE, PathLike, read_text
from sixport_daq.files.table import Batch, Table

_ALIASES = {alias: name for alias, name in ALIASES.items() if name in (*DETECTORS, "frequency")}
_ALIASES |= dict.fromkeys(("power", "potencia", "pin"), "power") | dict.fromkeys(
    ("voltage", "output", "vout"), "output"
)


def _columns(table: Table, batch: Batch) -> dict[str, Array]:
    columns = {name: table.numbers(batch, name, {"": np.nan}) for name in batch.cells if name != "power"}
    columns["power"] = table.numbers(batch, "power", dict.fromkeys(DARK_WORDS, -np.inf))
    return columns | {"load": table.texts(batch, "power")}


def read_curves(path: PathLike) -> GivenCurves:
    table = Table(path, read_text(path, 10 * MEGABYTE), _ALIASES, ("power",))
    columns = table.gather(_columns)
    names = ("output",) * 4 if "output" in columns else DETECTORS
    if not {*names} <= columns.keys():
        raise InputError(f"{path}: it needs rows with D3, D4, D5 and D6, or with one column 'output (mV)' for all.")
    converted = [table.in_unit(name, columns[name], ("V", "W")) for name in names]
    power = np.maximum(table.in_unit("power", columns["power"], ("W",))[0], 0)
    frequency = np.full(len(power), np.nan)
    if "frequency" in columns:
        frequency = np.round(table.in_unit("frequency", columns["frequency"], ("Hz",))[0], 3)
    values = np.column_stack([values for values, _ in converted])
    return GivenCurves(str(path), power, values, converted[0][1], frequency, "output" in columns)
