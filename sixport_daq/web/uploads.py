"""Files that a tab sends. They are read by the same readers as any others, and none is kept on disk."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Generic, TypeVar

from sixport_daq.calibration import Kit
from sixport_daq.core.errors import InputError
from sixport_daq.core.results import subset
from sixport_daq.files.results import trace_order
from sixport_daq.files.storage import MEGABYTE, cannot_write, decode
from sixport_daq.results.sweep import NPortSweep

LARGEST = {"calibration": 100 * MEGABYTE, "reference": 10 * MEGABYTE, "limits": MEGABYTE}
LARGEST |= {"kit": 10 * MEGABYTE, "standard": 10 * MEGABYTE, "serials": 10 * MEGABYTE}
_MOST_POINTS = 20_001  # of a reference, which is drawn again with every trace
_LONGEST_NAME = 100
_FILE_KEY = re.compile(r"""^([^#\n]*?\bfile["']?\s*=\s*)("[^"\n]+"|'[^'\n]+')""", re.MULTILINE)  # of a kit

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
    most = LARGEST[kind] // MEGABYTE
    return f"{name}: larger than the {most} MB that the page takes. Check that it is the right file."


def _write(copy: Path, data: bytes) -> None:
    try:
        copy.write_bytes(data)
    except OSError as problem:
        raise cannot_write(copy.parent, problem) from problem


@contextmanager
def on_disk(name: str, data: bytes) -> Iterator[_Received]:
    """Of the name, only its endings reach the disk, as they tell the format."""
    endings = re.search(r"(\.[A-Za-z0-9]{1,8}){1,2}$", name)
    with TemporaryDirectory() as folder:
        _write(copy := Path(folder) / f"upload{endings[0] if endings else ''}", data)
        yield _Received(copy, name)


@cache
def built_in_kits() -> dict[str, Path]:
    return {file.stem: file for file in sorted(Path(str(files("sixport_daq.config") / "kits")).glob("*.toml"))}


def read_kit(name: str, data: bytes, standards: dict[str, bytes]) -> Kit:
    """`standards` are the files that came with it. A browser gives no folders, so they are found by name alone."""
    with on_disk(name, data) as path:

        def put_beside(key: re.Match[str]) -> str:
            if (wanted := shown_name(key[2][1:-1])) not in standards:
                raise InputError(f"{name} needs {wanted}. Choose the standards' files together with the kit.")
            safe = re.sub(r"[^\w .+-]", lambda odd: f"%{ord(odd[0]):X}", wanted)
            _write(path.copy.with_name(safe), standards[wanted])
            return f'{key[1]}"{safe}"'

        if not data.startswith(b"PK") and _FILE_KEY.search(text := decode(data, path)):
            _write(path.copy, _FILE_KEY.sub(put_beside, text).encode())
        return Kit.load(path)


def read_reference(name: str, data: bytes) -> Loaded[NPortSweep]:
    with on_disk(name, data) as path:
        read = NPortSweep.read(path)
    if len(read) > _MOST_POINTS:
        raise InputError(f"{name}: it has {len(read):,} points, and the page draws {_MOST_POINTS:,}. Save fewer.")
    if len(set(read.load)) > 1:
        raise InputError(f"{name}: it holds several loads, and a reference is one. Save that one by itself.")
    return Loaded(name, subset(read, trace_order(read, f"{name}: a reference")))
