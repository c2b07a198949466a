"""Tracing all that a block of code does with its instruments, and replaying it with none."""

import logging
import pkgutil
import random
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from importlib import import_module
from typing import Any, Self

from pydantic import model_validator

from sixport_daq.config.bench import Bench
from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError
from sixport_daq.core.version import SOFTWARE
from sixport_daq.drivers import Detectors, Generator, Switch
from sixport_daq.drivers.registry import drivers_of
from sixport_daq.drivers.tap import Tap, in_session, refuse_second_session, session
from sixport_daq.drivers.tracing import Player, Recorder
from sixport_daq.files.storage import MEGABYTE, PathLike, read_text
from sixport_daq.files.toml import Section, read_toml
from sixport_daq.files.trace import is_trace
from sixport_daq.sim.emulators.control import RemoteHandler

_DRIVERS, _LOOP = "sixport_daq.drivers", "sixport_daq.loop"
_ON_TRACE_TIME = (_DRIVERS, _LOOP, "sixport_daq.cli")
# These do the real waiting, which a replay leaves out.
_ON_REAL_TIME = (__name__, *(f"{_DRIVERS}.{name}" for name in ("serial_link", "tracing", "waiting")))


@contextmanager
def _running(new: Recorder | Player) -> Iterator[None]:
    """Our modules get the session's clock and random numbers under the usual names: drivers need no code for it."""
    for package in (_DRIVERS, _LOOP):
        for found in pkgutil.iter_modules(import_module(package).__path__):
            import_module(f"{package}.{found.name}")
    stand_ins = ((time, new), (random, random.Random(new.start.seed)))
    with ExitStack() as stack:
        stack.enter_context(in_session(new))
        for name, module in list(sys.modules.items()):
            for real, stand_in in stand_ins if name.startswith(_ON_TRACE_TIME) and name not in _ON_REAL_TIME else ():
                if vars(module).get(real.__name__) is real:
                    stack.callback(setattr, module, real.__name__, real)
                    setattr(module, real.__name__, stand_in)
        yield


class _Comments(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        session().comment(record.getMessage())


@contextmanager
def logging_to(handler: logging.Handler) -> Iterator[None]:
    """The package's messages, from the handler's level up."""
    log = logging.getLogger("sixport_daq")
    before = log.level
    log.setLevel(min(log.getEffectiveLevel(), handler.level))
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(before)


@contextmanager
def tracing(path: PathLike) -> Iterator[None]:
    """Write every exchange with every instrument to a new file. Open and close the bench inside the block."""
    refuse_second_session()
    with closing(Recorder(path, random.randrange(2**32))) as recorder:
        recorder.comment(f"Made by {SOFTWARE}. Seconds, link, > sent or < received, and after @ the times looked up.")
        with _running(recorder), logging_to(_Comments(logging.INFO)):
            try:
                yield
            except (Exception, KeyboardInterrupt) as problem:
                recorder.comment(f"Ended by {type(problem).__name__}: {problem}")
                raise


@contextmanager
def replaying(path: PathLike) -> Iterator[None]:
    """Any bench that is opened inside the block is the trace's, and its instruments answer from the trace."""
    refuse_second_session()
    with _running(player := Player(path)):
        try:
            yield
        except SystemExit as end:
            if not end.code:
                player.finish()
            raise
        player.finish()


class _Harmless(Section):
    """A trace may be a stranger's, and reading a bench file imports the drivers that it names. So this comes first."""

    generator: dict[str, Any] = {}  # noqa: RUF012
    detectors: dict[str, Any] = {}  # noqa: RUF012
    switch: dict[str, Any] = {}  # noqa: RUF012
    detectors2: dict[str, Any] = {}  # noqa: RUF012
    feed: dict[str, Any] = {}  # noqa: RUF012
    emulator: Any = None
    simulator: Any = None

    @model_validator(mode="after")
    def _only_our_drivers(self) -> Self:
        if self.simulator is not None:
            raise ValueError("it is the simulator, which has no wires to replay. Use that bench file itself.")
        dual = ((Detectors, self.detectors2), (Switch, self.feed))
        for kind, table in ((Generator, self.generator), (Detectors, self.detectors), (Switch, self.switch), *dual):
            ours = [name for name, found in drivers_of(kind).items() if found.driver.__module__.startswith(_DRIVERS)]
            if table and table.get("driver") not in ours:
                raise ValueError(
                    f"the driver {table.get('driver')!r} is not built in, and a replay runs no code that a trace "
                    "names. This trace can only be read."
                )
        return self


def read_bench(path: PathLike) -> Bench:
    """A bench file's text goes into the trace, and comes out of it in a replay."""
    player = session()
    if isinstance(player, Player):
        if not player.next_is("bench", ("<", "refused")):
            raise InputError(f"{player.path}: no bench file is opened at this point of it, so it cannot be replayed.")
        path = f"{player.path} (its bench file)"
    elif is_trace(path):
        raise InputError(f"{path} is a trace. Open it inside `with sixport_daq.replaying(...)`.")
    text = Tap("bench").text(lambda: read_text(path, MEGABYTE))
    if player.replays:
        read_toml(path, _Harmless, text)
    return read_toml(path, Bench, text)


class _ReplayedHandler(RemoteHandler):
    """It never connects: the standards are already in the trace."""

    def attach(self, frequency: Array, gamma: Array) -> None:
        pass


def emulator_handler(port: int) -> RemoteHandler:
    return _ReplayedHandler(port) if session().replays else RemoteHandler(port)
