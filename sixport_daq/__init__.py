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
    from sixport_daq.applications.faults import faults as faults
    from sixport_daq.applications.matching import match as match
    from sixport_daq.applications.permittivity import permittivity as permittivity
    from sixport_daq.applications.resonance import resonance as resonance
    from sixport_daq.benches.candidates import save_junction as save_junction
    from sixport_daq.benches.rating import rate_junctions as rate_junctions
    from sixport_daq.calibration import Calibration as Calibration
    from sixport_daq.calibration import Kit as Kit
    from sixport_daq.calibration import calibrate as calibrate
    from sixport_daq.core.capture import Capture as Capture
    from sixport_daq.core.errors import CalibrationRejected as CalibrationRejected
    from sixport_daq.core.errors import InputError as InputError
    from sixport_daq.core.errors import InstrumentError as InstrumentError
    from sixport_daq.core.errors import SixportError as SixportError
    from sixport_daq.core.errors import SixportWarning as SixportWarning
    from sixport_daq.core.model import Junction as Junction
    from sixport_daq.core.q_points import intersect_circles as intersect_circles
    from sixport_daq.core.readings import Readings as Readings
    from sixport_daq.core.results import Point as Point
    from sixport_daq.files.captures import read_capture as read_capture
    from sixport_daq.loop.traces import replaying as replaying
    from sixport_daq.loop.traces import tracing as tracing
    from sixport_daq.records.batch_folder import read_batch as read_batch
    from sixport_daq.records.causes import Cause as Cause
    from sixport_daq.records.certificate import certificate as certificate
    from sixport_daq.records.comparing import compare as compare
    from sixport_daq.records.comparison import Comparison as Comparison
    from sixport_daq.records.control_charts import ControlChart as ControlChart
    from sixport_daq.records.control_charts import control_chart as control_chart
    from sixport_daq.reflectometer import Reflectometer as Reflectometer
    from sixport_daq.results.limits import Limits as Limits
    from sixport_daq.results.solving import read_readings as read_readings
    from sixport_daq.results.solving import solve as solve
    from sixport_daq.results.sweep import Sweep as Sweep
    from sixport_daq.results.sweep import TwoPortSweep as TwoPortSweep
    from sixport_daq.signals.calibrated import to_iq as to_iq
    from sixport_daq.signals.distance import distance as distance
    from sixport_daq.signals.modulator.characteristic import Characteristic as Characteristic
    from sixport_daq.signals.modulator.drive import Drive as Drive
    from sixport_daq.signals.modulator.drive import modulate as modulate
    from sixport_daq.signals.pulses import pulses as pulses
    from sixport_daq.signals.radar.motion import displacement as displacement
    from sixport_daq.signals.ramp import ramp_sweep as ramp_sweep
    from sixport_daq.signals.receiver.reception import demodulate as demodulate
else:  # loaded on first use, so that `sixport --help` does not wait for NumPy
    _HOMES = {
        "records.control_charts": (
            "ControlChart",
            "control_chart",
        ),
        "records.causes": ("Cause",),
        "records.comparison": ("Comparison",),
        "records.comparing": ("compare",),
        "records.certificate": ("certificate",),
        "signals.modulator.characteristic": ("Characteristic",),
        "signals.modulator.drive": (
            "Drive",
            "modulate",
        ),
        "records.batch_folder": ("read_batch",),
        "applications.faults": ("faults",),
        "applications.permittivity": ("permittivity",),
        "applications.matching": ("match",),
        "applications.resonance": ("resonance",),
        "benches.candidates": ("save_junction",),
        "benches.rating": ("rate_junctions",),
        "calibration": ("Calibration", "Kit", "calibrate"),
        "core.capture": ("Capture",),
        "core.errors": ("CalibrationRejected", "InputError", "InstrumentError", "SixportError", "SixportWarning"),
        "core.model": ("Junction",),
        "core.q_points": ("intersect_circles",),
        "core.readings": ("Readings",),
        "core.results": ("Point",),
        "files.captures": ("read_capture",),
        "loop.traces": ("replaying", "tracing"),
        "reflectometer": ("Reflectometer",),
        "results.limits": ("Limits",),
        "results.solving": ("read_readings", "solve"),
        "results.sweep": ("Sweep", "TwoPortSweep"),
        "signals.calibrated": ("to_iq",),
        "signals.distance": ("distance",),
        "signals.pulses": ("pulses",),
        "signals.radar.motion": ("displacement",),
        "signals.ramp": ("ramp_sweep",),
        "signals.receiver.reception": ("demodulate",),
    }
    __all__ = sorted(name for names in _HOMES.values() for name in names)

    def __getattr__(name: str) -> Any:
        for module, names in _HOMES.items():
            if name in names:
                return getattr(_import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
