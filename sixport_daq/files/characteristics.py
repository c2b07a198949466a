"""A modulator's tables: its output over the two controls, and its diodes' reflections over one."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, warn
from sixport_daq.files.answers import check_table_path, write_table
from sixport_daq.files.storage import MEGABYTE, PathLike, read_text
from sixport_daq.files.table import Batch, Table, heading_key

FORMAT, VERSION = "sixport-characteristic", 1
CONTROLS = ("control I", "control Q")
_MAX_BYTES = 20 * MEGABYTE
_SPELLINGS = {"re": "re real", "im": "im imag imaginary", "magnitude": "magnitude mag", "phase": "phase angle"}
_VALUES = {alias: name for name, aliases in _SPELLINGS.items() for alias in aliases.split()}
_OF_CHARACTERISTIC = _VALUES | {
    heading_key(start + name[-1]): name for name in CONTROLS for start in ("control", "bias", "v")
}
_OF_REFLECTIONS = {f"{alias}{n}": f"{name}{n}" for alias, name in _VALUES.items() for n in ("", *range(7))}
_OF_REFLECTIONS |= dict.fromkeys(("control", "bias", "voltage", "v"), "control")
_RADIANS = {"deg": np.pi / 180, "degrees": np.pi / 180, "°": np.pi / 180, "rad": 1.0}


def _columns(table: Table, batch: Batch) -> dict[str, Array]:
    return {"line": np.array(batch.lines)} | {name: table.numbers(batch, name) for name in batch.cells}


def _read(table: Table) -> dict[str, Array]:
    if not (columns := table.gather(_columns)):
        raise InputError(f"{table.path}: there are no values below the header. Check that this is the right file.")
    return columns


def _complex(table: Table, columns: dict[str, Array], number: object = "") -> Array:
    """It takes the two columns out of `columns`."""
    re, im, magnitude, phase = (f"{name}{number}" for name in _SPELLINGS)
    if re in columns and im in columns:
        if table.units[re] != table.units[im] or table.units[re].lower().startswith("db"):
            raise InputError(f"{table.path}: {re} and {im} must be linear, and in one unit. Correct the header.")
        return np.asarray(columns.pop(re) + 1j * columns.pop(im))
    if magnitude not in columns or phase not in columns:
        raise InputError(f"{table.path}: the header must name {re} and {im}, or {magnitude} (dB) and {phase} (deg).")
    unit, size, turn = table.units[magnitude].lower(), columns.pop(magnitude), _RADIANS.get(table.units[phase].lower())
    if turn is None or unit not in ("db", "dbm", "linear", "v", "mv") or np.abs(size).max() > 1000:
        raise InputError(
            f"{table.path}: state the units in the header: {magnitude} (dB) or (linear), and {phase} (deg) or (rad)."
        )
    return np.asarray((10 ** (size / 20) if unit.startswith("db") else size) * np.exp(1j * turn * columns.pop(phase)))


def _warn_of_the_rest(table: Table, columns: dict[str, Array]) -> None:
    if unused := [*(name for name in columns if name != "line"), *table.unknown_units]:
        warn(f"{table.path}: these columns are not used: {', '.join(map(repr, unused))}.")


def read_characteristic(path: PathLike) -> tuple[Array, Array, Array, dict[str, Any]]:
    """The controls (points, 2) in volts, the output (points,), each point's line, and the metadata."""
    table = Table(path, read_text(path, _MAX_BYTES), _OF_CHARACTERISTIC, CONTROLS)
    metadata, columns = table.metadata(FORMAT, VERSION), _read(table)
    controls = np.column_stack([table.in_unit(name, columns.pop(name), ("V",))[0] for name in CONTROLS])
    output = _complex(table, columns)
    _warn_of_the_rest(table, columns)
    return controls, output, columns["line"], metadata


def write_characteristic(path: PathLike, controls: Array, output: Array, metadata: Mapping[str, Any]) -> None:
    check_table_path(path, "a characteristic")
    columns = {f"{name} (V)": volts for name, volts in zip(CONTROLS, controls.T, strict=True)}
    write_table(path, FORMAT, VERSION, metadata, columns | {"re": output.real, "im": output.imag})


def read_reflections(path: PathLike) -> tuple[Array, Array]:
    """Volts (levels,), and Γ (levels, 1 or 4): of one diode, or of four in the order of their numbers."""
    table = Table(path, read_text(path, _MAX_BYTES), _OF_REFLECTIONS, ("control",))
    columns = _read(table)
    volts = table.in_unit("control", columns.pop("control"), ("V",))[0]
    numbers = sorted({name[-1] for name in columns if name[-1].isdigit()})
    if len(numbers) not in (0, 4):
        raise InputError(f"{path}: give re and im for diodes that are alike, or re3, im3 to re6, im6 for all four.")
    gamma = np.column_stack([_complex(table, columns, number) for number in numbers or [""]])
    _warn_of_the_rest(table, columns)
    return volts, gamma
