"""Tables of permittivity over frequency: a user's reference, or our own results, which serve as one."""

from typing import NamedTuple

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, warn
from sixport_daq.files.analysers import hertz
from sixport_daq.files.storage import PathLike, read_text
from sixport_daq.files.table import MAX_BYTES, Batch, Table, heading_key

FORMAT, VERSION = "sixport-permittivity", 1
_REQUIRED, _STATED = ("frequency", "permittivity", "loss factor"), ("u_permittivity", "u_loss")
_OURS = ("corr", "conductivity", "u_conductivity", "flags")  # written beside those
_ALIASES = {heading_key(name): name for name in (*_REQUIRED, *_STATED, *_OURS)} | {
    "freq": "frequency",
    "f": "frequency",
}
_ALIASES |= {
    heading_key(letter + prime * count): name
    for letter in ("e", "eps", "epsilon", "ε")
    for prime in "'′’"
    for count, name in enumerate(_REQUIRED[1:], 1)
}
_NO_VALUE = {"nan": np.nan}


class Tabulated(NamedTuple):
    frequency: Array  # rising
    value: Array  # ε′ - jε″
    uncertainty: Array | None  # (points, 2) of ε′ and ε″
    flag_bits: Array


def _columns(table: Table, batch: Batch) -> dict[str, Array]:
    read = {name: table.numbers(batch, name, _NO_VALUE) for name in (*_REQUIRED, *_STATED) if name in batch.cells}
    return read | {"flags": table.flags(batch) if "flags" in batch.cells else np.zeros(len(batch.lines), dtype=int)}


def read_permittivities(path: PathLike) -> Tabulated:
    table = Table(path, read_text(path, MAX_BYTES), _ALIASES, _REQUIRED)
    table.metadata(FORMAT, VERSION)
    if table.unknown_units:
        warn(f"{path}: these columns are not used: {', '.join(map(repr, table.unknown_units))}.")
    for name in (*_REQUIRED[1:], *_STATED):
        if table.units.get(name, "") not in ("", "-", "1"):
            raise InputError(f"{path}: {name} is in {table.units[name]!r}. Give it relative to vacuum, with no unit.")
    read = table.gather(_columns)
    if not read or not (known := np.isfinite(sum(read.values()))).any():
        raise InputError(f"{path}: there are no values below the header. Check that this is the right file.")
    if count := np.count_nonzero(~known & (read["flags"] == 0)):
        warn(f"{path}: rows that hold NaN are left out: {count} of {len(known)}.")
    frequency, rows = np.unique(hertz(table, read["frequency"][known]), return_index=True)
    if len(frequency) < known.sum():
        raise InputError(f"{path}: a frequency is there twice. Keep one row for each.")
    read = {name: column[known][rows] for name, column in read.items()}
    value, stated = read["permittivity"] - 1j * read["loss factor"], [read[name] for name in _STATED if name in read]
    if len(stated) == 1:
        raise InputError(f"{path}: give both {' and '.join(_STATED)}, or neither.")
    if np.median(value.real) < 0.5 or np.median(value.imag / np.abs(value)) > 0.01:
        raise InputError(f"{path}: give the permittivity relative to vacuum, and the loss factor as a positive number.")
    return Tabulated(frequency, value, np.column_stack(stated) if stated else None, read["flags"])
