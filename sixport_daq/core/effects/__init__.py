"""The effects that a calibration may fit. Each module here is one: it has its name, and holds its class as `EFFECT`."""

from importlib import import_module
from pkgutil import iter_modules

from sixport_daq.core.effect import Effect


def effect_kinds() -> dict[str, type[Effect]]:
    return {module.name: import_module(f"{__name__}.{module.name}").EFFECT for module in iter_modules(__path__)}
