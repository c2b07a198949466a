"""Training symbols: a table with the columns `re` and `im`, in the order in which they were sent."""

import os

import numpy as np
from numpy.typing import ArrayLike

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError
from sixport_daq.files.storage import MEGABYTE, PathLike, read_text
from sixport_daq.files.table import Batch, Table

_MAX_BYTES = 100 * MEGABYTE
_ALIASES = {
    **dict.fromkeys(("re", "real", "i", "inphase"), "re"),
    **dict.fromkeys(("im", "imag", "imaginary", "q", "quadrature"), "im"),
    "symbol": "symbol",
}


def _columns(table: Table, batch: Batch) -> dict[str, Array]:
    return {"line": np.array(batch.lines)} | {name: table.numbers(batch, name) for name in batch.cells}


def read_training(path: PathLike) -> Array:
    """(symbols,) complex. Rows that are numbered may be in any order."""
    table = Table(path, read_text(path, _MAX_BYTES), _ALIASES, ("re", "im"))
    if not (columns := table.gather(_columns)):
        raise InputError(f"{table.path}: there are no symbols below the header.")
    numbers = columns.get("symbol", np.arange(len(columns["line"])))
    order = np.argsort(numbers, kind="stable")
    if len(breaks := np.flatnonzero(np.diff(numbers[order]) != 1)):
        before, after = order[breaks[0]], order[breaks[0] + 1]
        raise table.error(
            columns["line"][after],
            f"symbol {numbers[after]:g} follows symbol {numbers[before]:g}. The training must be one run of symbols, "
            "each given once.",
        )
    return np.asarray((columns["re"] + 1j * columns["im"])[order])


def as_training(source: PathLike | ArrayLike) -> tuple[Array, str]:
    """The symbols, and their name for messages."""
    if isinstance(source, str | os.PathLike):
        return read_training(source), str(source)
    try:
        symbols = np.asarray(source, dtype=complex)
    except (TypeError, ValueError):
        symbols = np.array(np.nan)
    if symbols.ndim != 1 or not np.isfinite(symbols).all():
        raise InputError("the training must be a file's name, or one row of finite complex numbers.")
    return symbols, "the training"


def training_text(symbols: Array) -> str:
    rows = (f"{number},{symbol.real:.6f},{symbol.imag:.6f}\n" for number, symbol in enumerate(symbols))
    return "symbol,re,im\n" + "".join(rows)
