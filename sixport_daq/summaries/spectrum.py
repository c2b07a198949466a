"""The rates in a motion."""

from typing import NamedTuple

import numpy as np

from sixport_daq.core.arrays import Array

_PADDING = 8  # so that a line between two bins keeps its height
_MOST_RATES = 4
_FAINTEST = 1e-3  # of the strongest rate
_ABOVE_FLOOR, _FLOOR_BINS = 5.0, 25  # times the median of so many bins on each side
_ABOVE_LEAK = 3.0
_ABOVE_ERROR = 2.0
_FEWEST_CYCLES = 1.5  # in the whole record


class Spectrum(NamedTuple):
    """`amplitude` is that of a sine at each `frequency`; lines closer than about twice the `resolution` merge."""

    frequency: Array
    amplitude: Array
    resolution: float


def spectrum_of(values: Array, rate: float, padding: int = _PADDING) -> Spectrum:
    """Of evenly spaced (..., samples) less their trend, in a Hann window. Leading axes are averaged in power."""
    count = values.shape[-1]
    x, window = np.linspace(-1, 1, count), np.hanning(count + 2)[1:-1]
    level, slope = values @ window / window.sum(), values @ (window * x) / (window @ x**2)
    lines = np.fft.rfft((values - level[..., None] - slope[..., None] * x) * window, padding * count)
    power = (np.abs(lines) ** 2).reshape(-1, lines.shape[-1]).mean(axis=0)
    return Spectrum(np.fft.rfftfreq(padding * count, 1 / rate), 2 * np.sqrt(power) / window.sum(), rate / count)


def _is_distortion(rate: dict[str, float], strongest: dict[str, float], resolution: float, uncertainty: float) -> bool:
    """An error that depends on the target's place repeats with its motion: a breath's overtone can pass for a pulse."""
    order = round(rate["frequency"] / strongest["frequency"])
    near = abs(rate["frequency"] - order * strongest["frequency"]) < resolution
    return order > 1 and near and rate["amplitude"] < _ABOVE_ERROR * uncertainty


def strongest_rates(spectra: list[Spectrum], uncertainty: float) -> list[dict[str, float]]:
    """Peaks that stand above their surroundings, and above what the window leaks from stronger ones.

    At d bins from a line, a Hann window leaks at most 1 / (π d (d² - 1)) of it.
    """
    rates: list[dict[str, float]] = []
    for frequency, amplitude, resolution in spectra:
        peaks = np.flatnonzero((amplitude[1:-1] > amplitude[:-2]) & (amplitude[1:-1] >= amplitude[2:])) + 1
        peaks = peaks[np.argsort(-amplitude[peaks])][: 50 * _MOST_RATES]
        for rank, peak in enumerate(peaks):
            bins = np.abs(frequency[peaks[:rank]] - frequency[peak]) / resolution
            leak = np.sum(amplitude[peaks[:rank]] / (np.pi * bins * np.maximum(bins**2 - 1, 1e-9)))
            near = np.searchsorted(frequency, frequency[peak] + _FLOOR_BINS * resolution * np.array([-1, 1]))
            floor = np.median(amplitude[slice(*near)])
            clear = amplitude[peak] > max(_ABOVE_LEAK * leak, _ABOVE_FLOOR * floor)
            if clear and frequency[peak] > _FEWEST_CYCLES * resolution:
                rates.append({"frequency": float(frequency[peak]), "amplitude": float(amplitude[peak])})
    rates.sort(key=lambda one: -one["amplitude"])
    rates = [one for one in rates if not _is_distortion(one, rates[0], spectra[0].resolution, uncertainty)]
    return [one for one in rates[:_MOST_RATES] if one["amplitude"] > _FAINTEST * rates[0]["amplitude"]]
