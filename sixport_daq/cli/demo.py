"""`sixport demo`: each use in one command, with no hardware."""

import hashlib
import json
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

from typer import Argument, Option

from sixport_daq.cli import options as o
from sixport_daq.cli.console import tell
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.notes import as_typed
from sixport_daq.core.units import format_frequency
from sixport_daq.files.storage import atomic_write, cannot_write, check_writable, move_aside, write_text

RECEIPT, _VERSION = ".sixport-demo.json", 1  # it tells a demo's files from the user's own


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
    """They replace only what a demo wrote and nobody has changed."""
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


def _student_files(folder: Path, correlator: bool) -> None:
    """They have the names of a student's own files, so none that differs is replaced."""
    from sixport_daq.sim.student import FREQUENCY, write_files

    with TemporaryDirectory() as scratch:
        truth = write_files(Path(scratch), correlator=correlator)
        texts = {folder / file.name: file.read_text(encoding="utf-8") for file in sorted(Path(scratch).iterdir())}
    try:
        for path, text in texts.items():
            if path.exists() and path.read_text(encoding="utf-8", errors="replace") != text:
                raise InputError(f"{path} is already there, and would be lost. Choose another folder.")
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as problem:
        raise cannot_write(folder, problem) from problem
    for path, text in texts.items():
        write_text(path, text)
    tell(f"Wrote {', '.join(path.name for path in texts)} in {folder.resolve()}")
    print(f"The simulated antenna's true Γ at {format_frequency(FREQUENCY)} is {truth:.3f}")
    logs, antenna = (as_typed(path.as_posix()) for path in (folder, folder / "antenna.txt"))
    frequency = format_frequency(FREQUENCY).replace(" ", "")
    print("To measure it from the logs:")
    print(f"sixport calibrate --readings {logs} --kit drawer --unit mV --frequency {frequency} -o first.cal")
    print(f"sixport solve {antenna} --cal first.cal")


def demo(
    folder: Annotated[Path, Argument(metavar="[FOLDER]", help="For the results.")] = Path("sixport-demo"),
    student: Annotated[
        bool, Option("--student", help="Only write the tutorial's files: S-parameters, curves and serial logs.")
    ] = False,
    correlator: Annotated[bool, Option("--correlator", help="Write those files for a correlator.")] = False,
    dual: Annotated[bool, Option("--dual", help="Measure a filter on a dual six-port instead.")] = False,
    near_field: Annotated[bool, Option("--near-field", help="Scan a probe over a surface instead.")] = False,
    radar: Annotated[bool, Option("--radar", help="Follow a moving target instead.")] = False,
    receiver: Annotated[bool, Option("--receiver", help="Receive 64-QAM instead.")] = False,
    modulator: Annotated[bool, Option("--modulator", help="Send a message to that receiver instead.")] = False,
    junction: Annotated[
        str | None, o.value("NAME", "For the antenna or --dual: a design like ring@915MHz, or .s6p [ring].")
    ] = None,
) -> None:
    """Calibrate and sweep an antenna on emulated instruments."""
    student |= correlator
    if student + dual + near_field + radar + receiver + modulator > 1:
        raise InputError("these are different demos. Give one of them at a time.")
    if junction and (student or near_field or radar or receiver or modulator):
        raise InputError("this demo has a junction of its own. --junction goes with the plain demo, or with --dual.")
    if student:
        _student_files(folder, correlator)
        return
    from sixport_daq.cli import demos

    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as problem:
        raise cannot_write(folder, problem) from problem
    check_writable(folder / RECEIPT)
    with TemporaryDirectory(prefix="sixport-") as name:
        scratch = Path(name)
        if radar:
            demos.show_target(scratch)
        elif receiver:
            demos.show_symbols(scratch)
        elif modulator:
            demos.show_message(scratch)
        elif near_field:
            demos.show_surface(scratch)
        else:
            demos.show_sweep(scratch, junction or "ring", ports=2 if dual else 1)
        _deliver(sorted(scratch.iterdir()), folder)
