"""A demo's files on their way into a folder that may hold the user's own."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from sixport_daq.cli.console import tell
from sixport_daq.core.errors import warn
from sixport_daq.files.journal import move_aside
from sixport_daq.files.storage import atomic_write, cannot_write, check_writable, write_text

RECEIPT, _VERSION = ".sixport-demo.json", 1


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _written_before(folder: Path) -> dict[str, str]:
    """Digests by name. With no receipt that can be read, every file counts as the user's."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        receipt = json.loads((folder / RECEIPT).read_bytes())
        if receipt["version"] == _VERSION:
            return dict(receipt["sha256"])
    return {}


def _deliver(files: list[Path], folder: Path) -> None:
    written = _written_before(folder)
    for file in files:
        path, digest = folder / file.name, _digest(file)
        try:
            is_users = path.is_file() and _digest(path) not in (digest, written.get(file.name))
        except OSError as problem:
            raise cannot_write(path, problem) from problem
        if is_users and (kept := move_aside(path)):
            warn(f"the earlier {path} is kept as {kept}.")
        with atomic_write(path) as target:
            target.write(file.read_bytes())
        written[file.name] = digest
    write_text(folder / RECEIPT, json.dumps({"version": _VERSION, "sha256": written}, indent=1) + "\n")
    *others, last = (str(folder / file.name) for file in files)
    tell(f"Saved {', '.join(others)} and {last}" if others else f"Saved {last}")


@contextmanager
def saving_in(folder: Path) -> Iterator[Path]:
    """An empty folder, whose files then go to `folder`. They replace only what a demo wrote and nobody has changed."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as problem:
        raise cannot_write(folder, problem) from problem
    check_writable(folder / RECEIPT)
    with TemporaryDirectory(prefix="sixport-") as scratch:
        yield Path(scratch)
        _deliver(sorted(Path(scratch).iterdir()), folder)
