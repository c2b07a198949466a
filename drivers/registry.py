"""From the name in a bench file's `driver` key to a driver's settings and class.

A driver registers itself with `@driver`, and every module of this package is imported to find them. A kind of
instrument is its base class, such as `Generator`; nothing here lists the kinds or the drivers. A name that none
of ours has may be a user's own.
"""

import pkgutil
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Any, TypeVar

from pydantic import BeforeValidator, ValidationInfo

from sixport_daq.core.errors import suggest
from sixport_daq.drivers.own import OWN_SETTINGS, installed_names, make_own, own_class
from sixport_daq.drivers.settings import DriverSettings

T = TypeVar("T")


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
    found: dict[str, Registration] = {}
    for entry in _registrations:
        if issubclass(entry.driver, kind) and (first := found.setdefault(entry.name, entry)) is not entry:
            modules = f"{first.driver.__module__} and {entry.driver.__module__}"
            raise ValueError(f"both {modules} have a driver {entry.name!r}. Rename one.")
    return dict(sorted(found.items()))


def find_driver(kind: type, name: object) -> Registration:
    """The one place where a name is resolved."""
    known = drivers_of(kind)
    if isinstance(name, str) and name in known:
        return known[name]
    if isinstance(name, str) and (cls := own_class(kind, name)):
        registered = (entry for entry in _registrations if entry.driver is cls)
        return next(registered, Registration(name, OWN_SETTINGS[kind], cls))
    choices = suggest(str(name), [*known, *sorted(installed_names())])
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
    return entry.driver(settings) if entry.is_ours else make_own(kind, entry.driver, settings)
