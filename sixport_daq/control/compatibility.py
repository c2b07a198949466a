"""What a connected bench and a calibration allow together. Nothing here talks to an instrument."""

from dataclasses import dataclass

from sixport_daq.calibration import Calibration
from sixport_daq.calibration.stored.calibration import record_of
from sixport_daq.core.errors import InputError
from sixport_daq.core.units import format_span
from sixport_daq.loop.rig import Rig


@dataclass(frozen=True)
class Ranges:
    """What a view may offer. The engine checks each sweep again."""

    frequency: tuple[float, float]  # Hz
    level: tuple[float, float]  # dBm, up to max_level
    only_levels: tuple[float, ...]  # of a generator that has steps
    usual_level: float  # the bench file's


def _shared_band(rig: Rig, calibration: Calibration | None) -> tuple[float, float]:
    """The low end is above the high one if they share none."""
    low, high = rig.generator.frequency_range
    if calibration is None:
        return low, high
    return max(low, float(calibration.frequency[0])), min(high, float(calibration.frequency[-1]))


def ranges_of(rig: Rig, calibration: Calibration | None, usual_level: float) -> Ranges:
    low, high = _shared_band(rig, calibration)
    weakest, strongest = rig.generator.level_range
    steps = tuple(sorted(level for level in rig.generator.only_levels if level <= rig.max_level))
    levels = (steps[0], steps[-1]) if steps else (weakest, min(strongest, rig.max_level))
    return Ranges((low, high) if low <= high else rig.generator.frequency_range, levels, steps, usual_level)


def check_compatible(rig: Rig, calibration: Calibration, name: str) -> None:
    """Refuse a calibration with which this bench could measure nothing."""
    record, (low, high), unit = record_of(calibration), _shared_band(rig, calibration), rig.detectors.unit

    def refusal(reason: str) -> InputError:
        return InputError(f"{name} {reason}. Choose a calibration of this bench, or calibrate it.")

    if record.dual != bool(rig.feed):
        kinds = ("one six-port", "a dual six-port")
        raise refusal(f"is for {kinds[record.dual]}, and this bench is {kinds[not record.dual]}")
    try:
        record.check_unit(unit)
    except InputError:
        raise refusal(f"is for readings in {calibration.readings.unit}, and these detectors give {unit}") from None
    if low > high:
        covered = format_span(calibration.frequency[0], calibration.frequency[-1])
        raise refusal(f"is for {covered}, and the generator gives {format_span(*rig.generator.frequency_range)}")
    for state in rig.feed.states if rig.feed else ():
        if state not in calibration.readings.state:
            raise refusal(f"was made without the feed's state {state!r}")
