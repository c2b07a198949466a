"""Γ over frequency from a capture that was taken while the generator ran through linear ramps (FMCW)."""

import numpy as np
from numpy.typing import ArrayLike

from sixport_daq.calibration.stored.calibration import Calibration
from sixport_daq.core.arrays import group_sum
from sixport_daq.core.capture import Capture, Progress, blocks_of
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.flags import flag_names
from sixport_daq.core.results import BUDGET
from sixport_daq.core.units import Quantity, parse_duration, parse_frequency, with_prefix
from sixport_daq.files.captures import as_capture
from sixport_daq.files.storage import PathLike
from sixport_daq.results.sweep import Sweep
from sixport_daq.signals.calibrated import SampleSolver

_MOST_POINTS = 2048  # over a band of 500 MHz they reach 600 m; more samples of a ramp are averaged
_ROUNDING = 0.01  # of a sample's period: a time so close before a ramp's end is the next one's start


def ramp_sweep(
    capture: Capture | PathLike | ArrayLike,
    calibration: Calibration,
    start: Quantity,
    stop: Quantity,
    ramp: Quantity | None = None,
    *,
    rate: Quantity | None = None,
    progress: Progress | None = None,
) -> Sweep:
    """Γ over frequency from an FMCW capture: a file, or (samples, 4) readings at `rate` samples a second.

    The first sample is at `start`. The last is at `stop`, or else a sawtooth repeats with the period `ramp`.
    """
    capture = as_capture(capture, rate, calibration)
    solver, low, high = SampleSolver.of(calibration, capture), parse_frequency(start), parse_frequency(stop)
    solver.correction.check_covers(np.array([low, high]))
    ends = [(block.time[0], block.time[-1]) for block in blocks_of(capture)] or [(0.0, 0.0)]
    began, lasted = ends[0][0], ends[-1][1] - ends[0][0]
    period = lasted if ramp is None else parse_duration(ramp)
    if low == high or not 1 <= period * capture.rate <= lasted * capture.rate + 1.5:
        raise InputError(
            f"{capture.name}: its {with_prefix(lasted, 's')} hold no whole ramp of several frequencies. Check --start, "
            "--stop, --ramp and the rate."
        )
    steps = min(round(period * capture.rate), _MOST_POINTS)

    # For each step, of its sound and then of its flagged samples: their number, f, Γ, and each part's variance.
    sums, flags = np.zeros((2 * (steps + 1), 4 + len(BUDGET))), np.zeros(2 * (steps + 1), dtype=int)
    for block in blocks_of(capture, progress):
        along = (block.time - began) / period
        if ramp is not None:
            along = np.maximum(along - np.floor(along + _ROUNDING / (period * capture.rate)), 0)
        frequency = low + (high - low) * along
        solved = solver.rows(frequency, block.values)
        bits = solved.flags | block.flags
        group = 2 * np.round(along * steps).astype(int) + (bits != 0)
        variances = (solved.budget[part].trace(axis1=1, axis2=2) / 2 for part in BUDGET)
        columns = np.column_stack([np.ones(len(bits)), frequency, solved.gamma.real, solved.gamma.imag, *variances])
        sums += group_sum(group, columns, len(sums))
        np.bitwise_or.at(flags, group, bits)

    sound = sums[::2, 0] > 0
    if spared := int(sums[1::2, 0][sound].sum()):
        names = ", ".join(flag_names(int(np.bitwise_or.reduce(flags[1::2][sound]))))
        warn(f"{capture.name}: {spared} flagged samples ({names}) are left out of the mean of the ramps.")
    chosen = 2 * np.arange(steps + 1) + ~sound
    chosen = chosen[sums[chosen, 0] > 0]
    count = sums[chosen, 0]
    frequency, real, imaginary, *parts = sums[chosen, 1:].T / count
    budget = {name: part[:, None, None] * np.eye(2) for name, part in zip(BUDGET, parts, strict=True)}
    budget["noise"] /= count[:, None, None]
    budget["connectors"] += solver.correction.repeatability**2 * np.eye(2)
    load, unknown = np.full(len(chosen), "dut", dtype=object), np.full((len(chosen), 4), np.nan)
    return Sweep(frequency, real + 1j * imaginary, budget, flags[chosen], load, unknown[:, 0], unknown[:, 0], unknown)
