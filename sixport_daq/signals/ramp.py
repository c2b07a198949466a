"""Γ over frequency from a capture that was taken while the generator ran through linear ramps (FMCW)."""

import numpy as np
from numpy.typing import ArrayLike

from sixport_daq.calibration.stored.calibration import Calibration
from sixport_daq.core.arrays import Array, abs2, group_sum
from sixport_daq.core.capture import Capture, Progress, blocks_of
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.flags import Flag, flag_names
from sixport_daq.core.results import BUDGET
from sixport_daq.core.units import Quantity, parse_duration, parse_frequency, with_prefix
from sixport_daq.files.captures import as_capture
from sixport_daq.files.storage import PathLike
from sixport_daq.results.sweep import Sweep
from sixport_daq.signals.calibrated import SampleSolver

_MOST_POINTS = 2048  # over a band of 500 MHz they reach 600 m; more samples of a ramp are averaged
_ROUNDING = 0.01  # of a sample's period: a time so close before a ramp's end is the next one's start
_SPREAD = 0.1  # of a step, RMS, from which its samples are not at one frequency
_SCATTER, _ALIKE = 2.0, 0.1  # ramps may differ by so many times the noise, and this share of Γ's swing over the band
_MISFITTING = 0.25  # share of samples whose detectors disagree, from which their frequencies are suspect
_SETTINGS = "--start, --stop, --ramp, --triangle and the rate"


def ramp_sweep(
    capture: Capture | PathLike | ArrayLike,
    calibration: Calibration,
    start: Quantity,
    stop: Quantity,
    ramp: Quantity | None = None,
    *,
    triangle: bool = False,
    rate: Quantity | None = None,
    progress: Progress | None = None,
) -> Sweep:
    """Γ over frequency from an FMCW capture: a file, or (samples, 4) readings at `rate` samples a second.

    The first sample is at `start`. The last is at `stop`, or else a sawtooth repeats with the period `ramp`.
    A `triangle` goes to `stop` and back, once or with that period. All ramps are averaged.
    """
    capture = as_capture(capture, rate, calibration)
    solver, low, high = SampleSolver.of(calibration, capture), parse_frequency(start), parse_frequency(stop)
    solver.correction.check_covers(np.array([low, high]))
    ends = [(block.time[0], block.time[-1]) for block in blocks_of(capture)] or [(0.0, 0.0)]
    began, lasted = ends[0][0], ends[-1][1] - ends[0][0]
    period = lasted if ramp is None else parse_duration(ramp)
    samples = period * capture.rate / (2 if triangle else 1)  # of one ramp
    if low == high or not 1 <= samples <= lasted * capture.rate + 1.5:
        raise InputError(
            f"{capture.name}: its {with_prefix(lasted, 's')} hold no whole ramp of several frequencies. "
            f"Check {_SETTINGS}."
        )
    steps = min(int(samples + 0.75), _MOST_POINTS)  # a triangle of an odd number of samples has half a step more

    # For each step, of its sound and then of its flagged samples: their number, f, Γ, |Γ|², the square of how
    # many steps they are off, and each part's variance.
    sums, flags = np.zeros((2 * (steps + 1), 6 + len(BUDGET))), np.zeros(2 * (steps + 1), dtype=int)
    disagreeing = 0
    for block in blocks_of(capture, progress):
        along = (block.time - began) / period
        if ramp is not None:
            along = np.maximum(along - np.floor(along + _ROUNDING / (period * capture.rate)), 0)
        if triangle:
            along = 1 - np.abs(1 - 2 * along)
        frequency, step = low + (high - low) * along, np.round(along * steps)
        solved = solver.rows(frequency, block.values)
        bits = solved.flags | block.flags
        group = 2 * step.astype(int) + (bits != 0)
        variances = (solved.budget[part].trace(axis1=1, axis2=2) / 2 for part in BUDGET)
        gamma, off = solved.gamma, along * steps - step
        columns = np.column_stack(
            [np.ones(len(bits)), frequency, gamma.real, gamma.imag, abs2(gamma), off**2, *variances]
        )
        sums += group_sum(group, columns, len(sums))
        np.bitwise_or.at(flags, group, bits)
        disagreeing += int(np.count_nonzero(bits & Flag.DISAGREE))

    if (share := disagreeing / sums[:, 0].sum()) > _MISFITTING:
        warn(
            f"{capture.name}: {share:.0%} of the samples do not fit the calibration at the frequency that they should "
            f"have. Check {_SETTINGS}, and then the calibration."
        )
    sound = sums[::2, 0] > 0
    if spared := int(sums[1::2, 0][sound].sum()):
        names = ", ".join(flag_names(int(np.bitwise_or.reduce(flags[1::2][sound]))))
        warn(f"{capture.name}: {spared} flagged samples ({names}) are left out of the mean of the ramps.")
    chosen = 2 * np.arange(steps + 1) + ~sound
    chosen = chosen[sums[chosen, 0] > 0]
    if len(chosen) > 2 and sums[chosen, 5].sum() > _SPREAD**2 * sums[chosen, 0].sum():
        chosen = chosen[1:-1]  # a mean over a step weakens an echo. The half steps at the ends would pass for a bend
    count = sums[chosen, 0]
    frequency, real, imaginary, square, off_square, *parts = sums[chosen, 1:].T / count
    gamma = real + 1j * imaginary
    budget = {name: part[:, None, None] * np.eye(2) for name, part in zip(BUDGET, parts, strict=True)}
    noise = (budget["noise"] + budget["readout"]).trace(axis1=1, axis2=2)
    if _ramps_differ(gamma, square, noise, off_square, count):
        warn(
            f"{capture.name}: its ramps differ, so their mean and the distance are in doubt. Either the target moves, "
            f"or the ramps are not as stated: check {_SETTINGS}."
        )
    budget["noise"] /= count[:, None, None]
    solver.correction.add_unseen(budget)
    load, unknown = np.full(len(chosen), "dut", dtype=object), np.full((len(chosen), 4), np.nan)
    return Sweep(frequency, gamma, budget, flags[chosen], load, unknown[:, 0], unknown[:, 0], unknown)


def _ramps_differ(gamma: Array, square: Array, noise: Array, off_square: Array, count: Array) -> bool:
    """Whether the samples of a step scatter by more than their noise, and Γ's own change within the step, explain.

    The arguments are (steps,): the means of Γ, |Γ|², the noise's variance and the squared offset, and their number.
    """
    if (used := np.isfinite(gamma) & (count > 1)).sum() < 2:
        return False
    scatter = (square - abs2(gamma))[used] * count[used] / (count[used] - 1)
    within = off_square[used].mean() * np.nanmean(abs2(np.diff(gamma[used])))
    return bool(np.median(scatter) > _SCATTER**2 * (np.median(noise[used]) + within) + _ALIKE**2 * np.var(gamma[used]))
