"""`--trace`, `-v`, a trace as a bench, and the bug report. What they start lasts until the command has ended."""

import io
import logging
import platform
import shlex
import sys
import traceback
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stdout
from typing import Annotated

from typer import Exit, Option

from sixport_daq.cli import options as o
from sixport_daq.cli.checking import check
from sixport_daq.cli.console import tell
from sixport_daq.core.errors import InputError, SixportError
from sixport_daq.files.storage import MEGABYTE, read_text
from sixport_daq.files.trace import is_trace

_LIBRARIES = ("numpy", "scipy", "pydantic", "typer", "pyvisa", "pyvisa-py", "pyserial", "pyusb", "gpib-ctypes")
_CONTENTS = """\
  - the versions of sixport-daq, Python, the system and the libraries
  - the VISA backend and this computer's serial ports
  - the bench file, with its addresses and comments
  - every exchange of `sixport check`, with the instruments' identities and serial numbers
  - what `check` said"""


class _Steps(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tell(f"{record.relativeCreated / 1000:8.3f} s  {record.getMessage()}")


@contextmanager
def watching(trace: str | None, verbosity: int, arguments: Sequence[str]) -> Iterator[None]:
    from sixport_daq.drivers.tap import session
    from sixport_daq.loop.traces import logging_to, tracing

    with ExitStack() as stack:
        if verbosity:
            stack.enter_context(logging_to(_Steps(logging.INFO if verbosity == 1 else logging.DEBUG)))
        if trace is not None:
            stack.enter_context(tracing(trace))
            session().comment(f"Command: sixport {shlex.join(arguments)}")
        yield


def _versions() -> Iterator[str]:
    from importlib.metadata import PackageNotFoundError, version

    yield f"Python {platform.python_version()} on {platform.platform()}"
    for name in _LIBRARIES:
        try:
            yield f"{name} {version(name)}"
        except PackageNotFoundError:
            yield f"{name} is not installed"


def _visa_backend() -> str:
    import pyvisa

    try:
        return f"VISA backend, unless the bench file names one: {pyvisa.ResourceManager().visalib!r}"
    except Exception as problem:  # a vendor's library may fail in any way, and that belongs in the report
        return f"VISA backend: none works ({problem!r})"


def bug_report(
    bench: Annotated[str, Option("--bench", metavar="FILE", help="The bench file.")] = "bench.toml",
    output: Annotated[str, o.output("A new file.")] = "sixport-report.txt",
    frequency: o.CheckFrequency = None,
    level: o.Level = None,
) -> None:
    """Run `check`, and gather what a bug report needs in one file. Nothing is sent."""
    from sixport_daq.drivers.serial_link import ports_found
    from sixport_daq.drivers.tap import session

    if is_trace(bench):
        raise InputError(f"{bench} is a trace, and can be sent as it is. A bug report needs a bench file.")
    bench_text = "sim" if bench == "sim" else read_text(bench, MEGABYTE)
    given = [f"--{name}={value}" for name, value in (("frequency", frequency), ("level", level)) if value]
    with watching(output, 0, ["check", "--bench", bench, *given]):
        comment = session().comment
        comment("\n".join(["", "A bug report, with", _CONTENTS, "", *_versions(), _visa_backend(), ports_found()]))
        comment(f"\nThe bench file:\n{bench_text}\n")
        with redirect_stdout(said := io.StringIO()):
            try:
                check(bench, frequency, level, verbose=True)
            except Exit:  # its verdict, which it has printed
                pass
            except SixportError as problem:
                print(f"error: {problem}")
            except Exception:  # a bug of ours is what the report is for
                traceback.print_exc(file=sys.stdout)
        comment(f"\n`check` said:\n{said.getvalue()}")
    print(said.getvalue(), end="", flush=True)
    tell(f"Wrote {output}. It is plain text, and holds\n{_CONTENTS}\nNothing was sent. Read it before you pass it on.")
