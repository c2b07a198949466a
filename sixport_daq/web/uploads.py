"""Files that a tab sends. They are read by the same readers as any others, and none is kept on disk."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Generic, TypeVar

from sixport_daq.calibration.stored.calibration import Calibration
from sixport_daq.core.errors import InputError
from sixport_daq.core.results import subset
from sixport_daq.core.two_ports import two_port_subset
from sixport_daq.files.results import trace_order
from sixport_daq.files.storage import MEGABYTE, cannot_write
from sixport_daq.results.limits import Limits, Mask, mask_of
from sixport_daq.results.sweep import Sweep
from sixport_daq.results.two_port_sweep import TwoPortSweep, read_either

LARGEST = {"calibration": 100 * MEGABYTE, "reference": 10 * MEGABYTE, "limits": MEGABYTE}
_MOST_POINTS = 20_001  # of a reference, which is drawn again with every trace
_LONGEST_NAME = 100

AnySweep = Sweep | TwoPortSweep
T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Loaded(Generic[T]):
    name: str
    content: T


@dataclass(frozen=True)
class _Received:
    """A path that opens our copy, and that errors and warnings print as the user's own name for it."""

    copy: Path
    name: str

    def __fspath__(self) -> str:
        return str(self.copy)

    def __str__(self) -> str:
        return self.name


def shown_name(name: str) -> str:
    """Without folders, and on one line, as results name their calibration."""
    return "".join(filter(str.isprintable, re.split(r"[/\\]", name)[-1]))[-_LONGEST_NAME:] or "the file"


def too_large(kind: str, name: str) -> str:
    return (
        f"{name}: larger than the {LARGEST[kind] // MEGABYTE} MB that the page takes. Check that it is the right file."
    )


@contextmanager
def _on_disk(name: str, data: bytes) -> Iterator[_Received]:
    """Of the name, only its endings reach the disk, as they tell the format."""
    endings = re.search(r"(\.[A-Za-z0-9]{1,8}){1,2}$", name)
    with TemporaryDirectory() as folder:
        try:
            (copy := Path(folder) / f"upload{endings[0] if endings else ''}").write_bytes(data)
        except OSError as problem:
            raise cannot_write(folder, problem) from problem
        yield _Received(copy, name)


def read_calibration(name: str, data: bytes) -> Calibration:
    with _on_disk(name, data) as path:
        return Calibration.load(path)


def read_limits(name: str, data: bytes) -> Loaded[Mask]:
    with _on_disk(name, data) as path:
        return Loaded(name, mask_of(Limits.load(path)))


def read_reference(name: str, data: bytes) -> Loaded[AnySweep]:
    with _on_disk(name, data) as path:
        read = read_either(path)
    if len(read) > _MOST_POINTS:
        raise InputError(f"{name}: it has {len(read):,} points, and the page draws {_MOST_POINTS:,}. Save fewer.")
    if len(set(read.load)) > 1:
        raise InputError(f"{name}: it holds several loads, and a reference is one. Save that one by itself.")
    order = trace_order(read, f"{name}: a reference")
    trace = subset(read, order) if isinstance(read, Sweep) else two_port_subset(read, order)
    return Loaded(name, trace.renormalize(50))
