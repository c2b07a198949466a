"""A user's own driver, named in a bench file as `module:Class` or by an entry point. Importing it runs its code."""

import inspect
import re
import sys
import traceback
from collections.abc import Callable
from functools import wraps
from importlib import invalidate_caches
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any, Self

from pydantic import model_validator

from sixport_daq.core.errors import InputError, InstrumentError, SixportError
from sixport_daq.drivers.interfaces import Detectors, Generator, Switch
from sixport_daq.drivers.settings import DetectorSettings, DriverSettings, GeneratorSettings, SwitchSettings

_GROUP = "sixport_daq.drivers"
_ATTRIBUTES = ("settling", "law")  # keys of the table that replace the driver's own values


class OwnSettings(DriverSettings):
    """For a class that has no settings of its own."""

    options: dict[str, Any] = {}  # noqa: RUF012  its constructor's arguments; pydantic copies the default

    @model_validator(mode="after")
    def _no_idle_keys(self) -> Self:
        if idle := sorted(self.model_fields_set & {"channels", "timeout"}):
            raise ValueError(f"`{idle[0]}` would not reach {self.driver}. If its class takes it, put it in `options`.")
        return self


class _OwnGenerator(OwnSettings, GeneratorSettings):
    pass


class _OwnDetectors(OwnSettings, DetectorSettings):
    pass


class _OwnSwitch(OwnSettings, SwitchSettings):
    pass


OWN_SETTINGS: dict[type, type[OwnSettings]] = {Generator: _OwnGenerator, Detectors: _OwnDetectors, Switch: _OwnSwitch}


def installed_names() -> set[str]:
    """Nothing is imported for this."""
    return entry_points(group=_GROUP).names


def _described(problem: BaseException, module: str) -> str:
    """With the last line of the user's own file that it passed through."""
    frames = traceback.walk_tb(problem.__traceback__)
    places = [f" ({f.f_code.co_filename}, line {line})" for f, line in frames if f.f_globals.get("__name__") == module]
    return f"{type(problem).__name__}: {str(problem).rstrip('.')}{''.join(places[-1:])}"


def _imported(point: EntryPoint) -> object:
    sys.path.append(here := str(Path.cwd()))  # last, so that a stray file cannot stand in for a library
    invalidate_caches()
    try:
        return point.load()
    except (Exception, SystemExit) as problem:
        missing = isinstance(problem, ModuleNotFoundError) and f"{point.module}.".startswith(f"{problem.name}.")
        remedy = f"Install it, or put its file into the current folder, {here}." if missing else "Correct that."
        raise ValueError(f"cannot import {point.value}. {_described(problem, point.module)}. {remedy}") from problem
    finally:
        del sys.path[len(sys.path) - 1 - sys.path[::-1].index(here)]


def own_class(kind: type, name: str) -> type | None:
    """None if the name has no colon, and is no entry point."""
    points = list(entry_points(group=_GROUP, name=name))
    if ":" in name:
        if not re.fullmatch(r"\w+(\.\w+)*:\w+", name) or name.partition(":")[0].endswith(".py"):
            raise ValueError(f'cannot use {name!r}. For the class Source in my_lab.py, write "my_lab:Source".')
        points = [EntryPoint(name, name, _GROUP)]
    if not points:
        return None
    fitting = {found for found in map(_imported, points) if isinstance(found, type) and issubclass(found, kind)}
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
    if not re.fullmatch(r"\w+(\.\w+)*:\w+", name) or (module := name.partition(":")[0]).endswith(".py"):
        raise InputError(f"cannot use {name!r}. For the function move in my_stage.py, write my_stage:move.")
    try:
        function = _imported(EntryPoint(name, name, _GROUP))
    except ValueError as problem:
        raise InputError(str(problem)) from problem
    if not callable(function):
        raise InputError(f"{name} is no function. Name one that is.")
    return _guarded(function, name, module)


def make_own(kind: type, cls: type, settings: DriverSettings) -> Any:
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
