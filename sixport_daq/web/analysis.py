"""What the page draws, as plain data. The newest of each is kept, so that all tabs share one calculation."""

from functools import lru_cache
from typing import Any

import numpy as np

from sixport_daq.applications.resonance import resonance_text, why_none
from sixport_daq.core import intervals
from sixport_daq.core.errors import InputError
from sixport_daq.core.results import TRANSMISSIONS, Points, parameter, subset, with_values
from sixport_daq.core.units import format_frequency
from sixport_daq.results.adjusting import in_reference
from sixport_daq.results.limits import Mask
from sixport_daq.results.sweep import NPortSweep
from sixport_daq.summaries.circle import FEWEST
from sixport_daq.summaries.q_factors import Trace, search
from sixport_daq.summaries.sweep import (
    as_fields,
    by_parameter,
    distance_to_fault,
    fault_profile,
    largest_differences,
    plain,
)
from sixport_daq.web.uploads import Loaded

Delays = tuple[float, float]  # seconds one way, at ports 1 and 2
_FAULT_SAMPLES = 4000  # about so many are sent, unless that would leave fewer than
_PER_POINT = 8  # for each frequency, which keeps a peak's height to a part in a thousand


def extended(sweep: NPortSweep, delays: Delays) -> NPortSweep:
    for port, delay in enumerate(delays[: sweep.ports], 1):
        sweep = sweep.extend_port(delay, port) if delay else sweep
    return sweep


@lru_cache(1)
def trace(sweep: NPortSweep, delays: Delays) -> Any:
    return plain(as_fields(extended(sweep, delays)))


@lru_cache(1)
def reference(loaded: Loaded[NPortSweep], z0: float, cutoff: float) -> Any:
    """In the calibration's reference."""
    return plain(as_fields(in_reference(loaded.content, z0, cutoff)))


@lru_cache(1)
def difference(sweep: NPortSweep, delays: Delays, loaded: Loaded[NPortSweep]) -> Any:
    try:
        size, hertz, name = largest_differences(
            extended(sweep, delays), in_reference(loaded.content, sweep.z0, sweep.cutoff)
        )
    except InputError as problem:
        return {"problem": str(problem)}
    return plain({"size": size, "frequency": hertz, "parameter": name})


def _reflections(points: Points, velocity_factor: float) -> dict[str, Any]:
    """The response is a weighted mean of the points, each turned. So its RMS error is at most the same mean of their
    uncertainties, however they are correlated: the peak of the response to those uncertainties.
    """
    warnings: list[str] = []
    *_, echo = fault_profile(points, None, velocity_factor, warnings)
    metres, size = distance_to_fault(points, velocity_factor)  # its axis does not follow the echo from sweep to sweep
    expanded = None
    if np.isfinite(points.uncertainty).all():
        expanded = intervals.INTERVAL_95 * distance_to_fault(with_values(points, points.uncertainty), 1)[1].max()
    some = slice(None, None, max(1, len(size) // max(_FAULT_SAMPLES, _PER_POINT * len(points))))
    curve = {"distance": metres[some], "size": size[some], "expanded_uncertainty": expanded}
    label = echo and {"x": echo.distance, "y": echo.echo, "warning": " ".join(warnings)}
    return curve | {"echo": label, "flagged": np.count_nonzero(points.flag_bits)}


@lru_cache(1)
def faults(sweep: NPortSweep, delays: Delays, velocity_factor: float) -> Any:
    """Distance to fault at each port."""
    at_ports = {name: one for name, one in by_parameter(extended(sweep, delays)).items() if name not in TRANSMISSIONS}
    try:
        return plain({"ports": {name: _reflections(one, velocity_factor) for name, one in at_ports.items()}})
    except InputError as problem:
        return {"problem": str(problem)}


def strongest_resonance(sweep: NPortSweep | None, which: str, low: float, high: float) -> dict[str, Any]:
    """Its frequency and its words, or only words on why there is none."""
    points = sweep and subset(parameter(sweep, which), (sweep.frequency >= low) & (sweep.frequency <= high))
    if not points or np.isfinite((one := Trace.of(points, which in TRANSMISSIONS)).gamma).sum() < FEWEST:
        return {"text": f"Fitting a resonance takes a finished sweep with {FEWEST} points or more in view."}
    if not (seen := search(one)).found:
        return {"text": f"No resonance: {why_none(seen)}."}
    strongest = max(seen.found, key=lambda found: found.diameter)
    return {"at": strongest.frequency, "text": resonance_text(strongest)}


@lru_cache(1)
def limit_lines(limits: tuple[Loaded[Mask], ...]) -> Any:
    return plain([vars(line) for loaded in limits for line in loaded.content.lines()])


@lru_cache(1)
def verdict(sweep: NPortSweep, limits: tuple[Loaded[Mask], ...]) -> Any:
    """`passed` is None if nothing fails, but a limit could not be judged.

    A lossless extension changes no magnitude, and so no verdict.
    """
    masks, where = [loaded.content for loaded in limits], format_frequency(sweep.frequency[0])
    failures: list[str] = []
    problems, remarks = [], []
    if len(sweep) == 1:
        masks = [there for mask in masks if (there := mask.at(float(sweep.frequency[0]))).file.limit]
        if not masks:
            return {"passed": None, "remarks": [f"No limit covers {where}."]}
        remarks.append(f"The newest reading is judged, at {where} only.")
    for mask in masks:
        try:
            result = mask.check(sweep)
        except InputError as problem:
            problems.append(str(problem))
            continue
        failures += result.failures
        if count := result.marginal:
            points = "1 point passes by less than its" if count == 1 else f"{count} points pass by less than their"
            remarks.append(f"{mask.path}: {points} uncertainty")
    passed = False if failures else None if problems else True
    return {"passed": passed, "remarks": [*dict.fromkeys(failures), *problems, *remarks]}
