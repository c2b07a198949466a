"""From the name in a bench file's `driver` key to a driver's settings and class.

A driver registers itself with `@driver`, and every module of this package is imported to find them. A kind of
instrument is its base class, such as `Generator`; nothing here lists the kinds or the drivers. A name that none
of ours has may be a user's own, as `module:Class` or by an entry point. Importing that runs its code.
"""

import inspect
import pkgutil
import re
import sys
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from importlib import import_module, invalidate_caches
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any, Self, TypeVar

from pydantic import BeforeValidator, ValidationInfo, model_validator

from sixport_daq.core.errors import InputError, InstrumentError, SixportError, suggest
from sixport_daq.core.readings import DETECTORS
from sixport_daq.drivers.interfaces import Detectors, Generator, Sensor, Switch
from sixport_daq.drivers.own_calls import made_or_stand_in
from sixport_daq.drivers.settings import DetectorSettings, DriverSettings, GeneratorSettings, SwitchSettings
from sixport_daq.drivers.tap import session

_GROUP = "sixport_daq.drivers"
_IMPORTABLE = re.compile(r"\w+(\.\w+)*(?<!\.py):\w+")  # a module, not a file, and a name in it
_ATTRIBUTES = ("settling", "law")  # keys of the table that replace the driver's own values
T = TypeVar("T")


class OwnSettings(DriverSettings):
    """For a class that has no settings of its own."""

    options: dict[str, Any] = {}  # noqa: RUF012  its constructor's arguments; pydantic copies the default

    @model_validator(mode="after")
    def _no_idle_keys(self) -> Self:
        if idle := sorted(self.model_fields_set & {"channels", "timeout"}):
            raise ValueError(f"`{idle[0]}` would not reach {self.driver}. If its class takes it, put it in `options`.")
        return self


_OWN_SETTINGS: dict[type, type[OwnSettings]] = {
    kind: type(f"Own{kind.__name__}", (OwnSettings, keys), {})
    for kind, keys in ((Generator, GeneratorSettings), (Detectors, DetectorSettings), (Switch, SwitchSettings))
} | {Sensor: OwnSettings}


class _StandInSettings(DriverSettings):
    """In a replay only the keys count that every driver of its kind has."""

    channels: tuple[str, ...] = DETECTORS

    @model_validator(mode="wrap")
    @classmethod
    def _common_keys(cls, table: dict[str, Any], read: Callable[[object], Self]) -> Self:
        return read({key: value for key, value in table.items() if key in cls.model_fields})


_STAND_IN_SETTINGS: dict[type, type[DriverSettings]] = {
    kind: type(f"StandIn{kind.__name__}", (_StandInSettings, keys), {})
    for kind, keys in ((Generator, GeneratorSettings), (Detectors, DetectorSettings), (Switch, SwitchSettings))
} | {Sensor: _StandInSettings}


def _described(problem: BaseException, module: str) -> str:
    """With the last line of the user's own file that it passed through."""
    frames = traceback.walk_tb(problem.__traceback__)
    places = [f" ({f.f_code.co_filename}, line {line})" for f, line in frames if f.f_globals.get("__name__") == module]
    return f"{type(problem).__name__}: {str(problem).rstrip('.')}{''.join(places[-1:])}"


def _imported(point: EntryPoint) -> object:
    sys.path.append(here := str(Path.cwd()))  # last, so that a file that lies about cannot stand in for a library
    invalidate_caches()
    try:
        return point.load()
    except (Exception, SystemExit) as problem:
        missing = isinstance(problem, ModuleNotFoundError) and f"{point.module}.".startswith(f"{problem.name}.")
        remedy = f"Install it, or put its file into the current folder, {here}." if missing else "Correct that."
        raise ValueError(f"cannot import {point.value}. {_described(problem, point.module)}. {remedy}") from problem
    finally:
        del sys.path[len(sys.path) - 1 - sys.path[::-1].index(here)]


def _own_class(kind: type, name: str) -> type | None:
    """None if the name has no colon, and is no entry point."""
    points = list(entry_points(group=_GROUP, name=name))
    if ":" in name:
        if not _IMPORTABLE.fullmatch(name):
            raise ValueError(f'cannot use {name!r}. For the class Source in my_lab.py, write "my_lab:Source".')
        points = [EntryPoint(name, name, _GROUP)]
    if not points:
        return None
    fitting = {cls for cls in map(_imported, points) if isinstance(cls, type) and issubclass(cls, kind)}
    if not fitting:
        raise ValueError(f"{name} is no subclass of sixport_daq.drivers.{kind.__name__}. Wrap it in one.")
    if len(fitting) > 1:
        raise ValueError(f"{name!r} is ambiguous. Write one of {', '.join(sorted(point.value for point in points))}.")
    if lacking := sorted(getattr(cls := fitting.pop(), "__abstractmethods__", ())):
        raise ValueError(f"{name} has no `{'` or `'.join(lacking)}`. Add that to the class.")
    return cls


def _guarded(method: Callable[..., Any], name: str, module: str) -> Callable[..., Any]:
    @wraps(method)
    def call(*arguments: Any, **keywords: Any) -> Any:
        try:
            return method(*arguments, **keywords)
        except SixportError:
            raise
        except Exception as problem:
            raise InstrumentError(f"{name} raised {_described(problem, module)}.") from problem

    return call


def own_function(name: str) -> Callable[..., Any]:
    """Such as the one that moves a stage. Its errors become InstrumentError."""
    if not _IMPORTABLE.fullmatch(name):
        raise InputError(f"cannot use {name!r}. For the function move in my_stage.py, write my_stage:move.")
    try:
        function = _imported(EntryPoint(name, name, _GROUP))
    except ValueError as problem:
        raise InputError(str(problem)) from problem
    if not callable(function):
        raise InputError(f"{name} is no function. Name one that is.")
    return _guarded(function, name, name.partition(":")[0])


def _make_own(kind: type, cls: type, settings: DriverSettings) -> Any:
    """Libraries have errors of their own. They become InstrumentError, so that the loop retries and RF goes off."""
    try:
        made = cls(**settings.options) if isinstance(settings, OwnSettings) else cls(settings)
    except Exception as problem:
        cause = _described(problem, cls.__module__)
        raise InputError(f"cannot make {settings.driver}. {cause}. Check its `options` in the bench file.") from problem
    for key in settings.model_fields_set.intersection(_ATTRIBUTES) if isinstance(settings, OwnSettings) else ():
        setattr(made, key, getattr(settings, key))
    for name, _ in inspect.getmembers(kind, inspect.isfunction):
        if not name.startswith("_") and callable(method := getattr(made, name)):
            setattr(made, name, _guarded(method, f"{settings.driver}: `{name}`", cls.__module__))
    return made


@dataclass(frozen=True)
class Registration:
    name: str
    settings: type[DriverSettings]
    driver: type[Any]  # called with an instance of `settings`; a user's plain class, with its `options`

    @property
    def is_ours(self) -> bool:
        return self.driver.__module__.startswith(f"{__package__}.")


_registrations: list[Registration] = []


def driver(name: str, settings: type[DriverSettings]) -> Callable[[type[T]], type[T]]:
    """Makes a class available as `driver = "name"`, with the keys of `settings`."""

    def register(cls: type[T]) -> type[T]:
        _registrations.append(Registration(name, settings, cls))
        return cls

    return register


def drivers_of(kind: type) -> dict[str, Registration]:
    """By name, in alphabetical order."""
    for module in pkgutil.iter_modules(import_module(__package__).__path__):
        import_module(f"{__package__}.{module.name}")
    by_name: dict[str, Registration] = {}
    for entry in _registrations:
        if issubclass(entry.driver, kind) and (first := by_name.setdefault(entry.name, entry)) is not entry:
            modules = f"{first.driver.__module__} and {entry.driver.__module__}"
            raise ValueError(f"both {modules} have a driver {entry.name!r}. Rename one.")
    return dict(sorted(by_name.items()))


def find_driver(kind: type, name: object) -> Registration:
    """The one place where a name is resolved."""
    known = drivers_of(kind)
    if session().replays and isinstance(name, str) and not (name in known and known[name].is_ours):
        return Registration(name, _STAND_IN_SETTINGS[kind], object)  # a trace may be a stranger's: import nothing
    if isinstance(name, str) and name in known:
        return known[name]
    if isinstance(name, str) and (cls := _own_class(kind, name)):
        registered = (entry for entry in _registrations if entry.driver is cls)
        return next(registered, Registration(name, _OWN_SETTINGS[kind], cls))
    choices = suggest(str(name), [*known, *sorted(entry_points(group=_GROUP).names)])  # imports nothing
    raise ValueError(f'there is no driver {name!r}. {choices} Name one of your own like "module:Class".')


def by_driver(kind: type) -> BeforeValidator:
    """Reads a bench file's table as the settings of the driver that it names."""

    def read(table: Any, info: ValidationInfo) -> DriverSettings:
        if not isinstance(table, dict) or "driver" not in table:
            raise ValueError(f"this table needs the key `driver`: one of {', '.join(drivers_of(kind))}.")
        return find_driver(kind, table["driver"]).settings.model_validate(table, context=info.context)

    return BeforeValidator(read)


def make_driver(kind: type, settings: DriverSettings) -> Any:
    """An instance of `kind`, not yet opened."""
    entry = find_driver(kind, settings.driver)
    if entry.is_ours:
        return entry.driver(settings)
    return made_or_stand_in(kind, lambda: _make_own(kind, entry.driver, settings))
