"""Tracing all that a block of code does with its instruments, and replaying it with none."""

import logging
import pkgutil
import random
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from importlib import import_module

from sixport_daq.core.version import SOFTWARE
from sixport_daq.drivers.own_calls import following
from sixport_daq.drivers.tap import in_session, refuse_second_session, session
from sixport_daq.drivers.tracing import Player, Recorder
from sixport_daq.files.storage import PathLike

_DRIVERS, _LOOP = "sixport_daq.drivers", "sixport_daq.loop"
_ON_TRACE_TIME = (_DRIVERS, _LOOP, "sixport_daq.cli")
# These do the real waiting, which a replay leaves out.
_ON_REAL_TIME = (
    __name__,
    "sixport_daq.cli.serving",
    *(f"{_DRIVERS}.{name}" for name in ("serial_link", "tracing", "waiting")),
)


@contextmanager
def _running(new: Recorder | Player) -> Iterator[None]:
    """Our modules get the session's clock and random numbers under the usual names: drivers need no code for it."""
    for package in (_DRIVERS, _LOOP):
        for listed in pkgutil.iter_modules(import_module(package).__path__):
            import_module(f"{package}.{listed.name}")
    stand_ins = ((time, new), (random, random.Random(new.start.seed)))
    with ExitStack() as stack:
        stack.enter_context(in_session(new))
        stack.enter_context(following())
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
