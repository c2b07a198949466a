"""A vector reflectometer from a six-port junction, four power detectors and an RF generator."""

from contextlib import suppress as _suppress
from importlib import import_module as _import_module
from pathlib import Path as _Path
from typing import TYPE_CHECKING, Any

from sixport_daq.core.version import VERSION as _VERSION

__version__ = _VERSION

# In a checkout the subpackages lie beside this folder, not in it, and Python started there finds this copy first.
_checkout = _Path(__file__).parent.parent
if not (_checkout / "sixport_daq" / "drivers").is_dir() and (_checkout / "pyproject.toml").is_file():
    __path__.append(str(_checkout))

# SciPy loads on first use, perhaps in a thread that outlives the main one. It needs this module, which by then
# refuses to load.
with _suppress(RuntimeError):
    _import_module("concurrent.futures.thread")

if TYPE_CHECKING:
    from sixport_daq.calibration import Calibration, Kit, calibrate
    from sixport_daq.core.capture import Capture
    from sixport_daq.core.circles import intersect_circles
    from sixport_daq.core.errors import (
        CalibrationRejected,
        InputError,
        InstrumentError,
        SixportError,
        SixportWarning,
    )
    from sixport_daq.core.model import Junction
    from sixport_daq.core.readings import Readings
    from sixport_daq.core.results import Point
    from sixport_daq.files.captures import read_capture
    from sixport_daq.loop.candidates import save_junction
    from sixport_daq.loop.rating import rate_junctions
    from sixport_daq.loop.traces import replaying, tracing
    from sixport_daq.reflectometer import Reflectometer
    from sixport_daq.results.limits import Limits
    from sixport_daq.results.reading import read_readings
    from sixport_daq.results.solving import solve
    from sixport_daq.results.sweep import Sweep, TwoPortSweep
    from sixport_daq.signals.calibrated import to_iq
    from sixport_daq.signals.distance import distance
    from sixport_daq.signals.radar.motion import displacement
    from sixport_daq.signals.ramp import ramp_sweep
    from sixport_daq.signals.receiver.reception import demodulate

__all__ = [
    "Calibration",
    "CalibrationRejected",
    "Capture",
    "InputError",
    "InstrumentError",
    "Junction",
    "Kit",
    "Limits",
    "Point",
    "Readings",
    "Reflectometer",
    "SixportError",
    "SixportWarning",
    "Sweep",
    "TwoPortSweep",
    "calibrate",
    "demodulate",
    "displacement",
    "distance",
    "intersect_circles",
    "ramp_sweep",
    "rate_junctions",
    "read_capture",
    "read_readings",
    "replaying",
    "save_junction",
    "solve",
    "to_iq",
    "tracing",
]

# Loaded on first use, so that `sixport --help` does not wait for NumPy.
_HOMES = {
    "calibration": ("Calibration", "Kit", "calibrate"),
    "core.capture": ("Capture",),
    "core.circles": ("intersect_circles",),
    "core.errors": ("CalibrationRejected", "InputError", "InstrumentError", "SixportError", "SixportWarning"),
    "core.model": ("Junction",),
    "core.readings": ("Readings",),
    "core.results": ("Point",),
    "files.captures": ("read_capture",),
    "results.reading": ("read_readings",),
    "loop.candidates": ("save_junction",),
    "loop.rating": ("rate_junctions",),
    "loop.traces": ("replaying", "tracing"),
    "reflectometer": ("Reflectometer",),
    "results.limits": ("Limits",),
    "results.solving": ("solve",),
    "results.sweep": ("Sweep", "TwoPortSweep"),
    "signals.calibrated": ("to_iq",),
    "signals.distance": ("distance",),
    "signals.radar.motion": ("displacement",),
    "signals.ramp": ("ramp_sweep",),
    "signals.receiver.reception": ("demodulate",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(_import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
