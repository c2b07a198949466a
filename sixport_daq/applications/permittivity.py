"""A material's permittivity, from an open-ended coaxial probe's Γ on it and on known standards."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np

from sixport_daq.applications.liquids import VACUUM, reference
from sixport_daq.applications.probe import Assumed, Probe, Solution, calibrated, ripple, scatter, solved
from sixport_daq.applications.probe_checks import diagnosis, disagreeing, doubts, is_failure, refuse_alike
from sixport_daq.applications.relaxation import Relaxation, check_model, covariance_of, fit_relaxation
from sixport_daq.core.arrays import Array, nearest, side_by_side
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.flags import Flag, FlaggedPoints
from sixport_daq.core.interpolate import SAME_FREQUENCY
from sixport_daq.core.results import Points, parameter, subset
from sixport_daq.core.units import Quantity, format_bands, format_frequency, parse
from sixport_daq.core.version import SOFTWARE
from sixport_daq.files.answers import check_table_path, write_table
from sixport_daq.files.permittivities import FORMAT, VERSION
from sixport_daq.files.results import one_trace
from sixport_daq.files.storage import PathLike
from sixport_daq.results.inputs import SweepLike, points_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEWEST, _MOST, _MOST_STANDARDS = 10, 50_001, 8
_CANCELS = ("standards", "connectors")  # parts of a budget that are bilinear, and the same for all terminations
_DIAMETER = 1.4  # of a PTFE probe's insulator, over its ℓ
_PARTS = np.array([[1, -1], [-1, 1]])  # from (Re ε, Im ε) to (ε′, ε″)


@dataclass(frozen=True, eq=False, repr=False)
class Permittivity(FlaggedPoints):
    """The relative permittivity ε′ - jε″ over frequency. Uncertainties are standard ones."""

    frequency: Array
    value: Array  # ε′ - jε″
    flag_bits: Array
    agreed: bool | None  # whether the standards agree; None if there is no spare one to show it
    metadata: dict[str, Any]
    _errors: dict[str, Array] = field(repr=False)

    @property
    def permittivity(self) -> Array:
        """ε′."""
        return self.value.real

    @property
    def loss_factor(self) -> Array:
        """ε″, conduction included."""
        return -self.value.imag

    @property
    def conductivity(self) -> Array:
        """ωε₀ε″ in S/m: all loss, taken as conduction."""
        return np.asarray(2 * np.pi * self.frequency * VACUUM * self.loss_factor)

    @property
    def budget(self) -> dict[str, Array]:
        """A `covariance` for each source."""
        return {source: covariance_of(part) * _PARTS for source, part in self._errors.items()}

    @property
    def covariance(self) -> Array:
        """(points, 2, 2) of ε′ and ε″."""
        return np.asarray(sum(self.budget.values()))

    @property
    def uncertainty(self) -> Array:
        """(points, 2) of ε′ and ε″."""
        return np.asarray(np.sqrt(np.diagonal(self.covariance, axis1=1, axis2=2)))

    def fit(self, model: str = "debye") -> Relaxation:
        """Of "debye" or "cole-cole", with conduction. Flagged points are left out, unless they are most."""
        rows = self.flag_bits == 0
        if rows.mean() < 0.5:
            rows = np.isfinite(self.value)
            warn("most points are flagged, so the fit takes them too, and is as doubtful.")
        errors = {source: part[rows] for source, part in self._errors.items()}
        return fit_relaxation(check_model(model), self.frequency[rows], self.value[rows], errors)

    def save(self, path: PathLike, fit: Relaxation | None = None) -> None:
        """As CSV, which also serves as a standard's table."""
        check_table_path(path, "permittivity")
        metadata = {"software": SOFTWARE, **self.metadata} | ({"fit": asdict(fit)} if fit else {})
        write_table(path, FORMAT, VERSION, metadata, columns_of(self))

    def plot(self, path: PathLike | None = None, fit: Relaxation | None = None, *, ax: Any = None) -> "Figure":
        """ε′, ε″ and conductivity with their 95 % intervals. `ax` has an Axes for each."""
        from sixport_daq.plots.canvas import Sheet
        from sixport_daq.plots.permittivity import plot_permittivity

        return plot_permittivity(columns_of(self), fit, self.metadata["sample"], Sheet(path, ax))


def columns_of(found: Permittivity) -> dict[str, Array]:
    real, loss = found.uncertainty.T
    return {
        "frequency (Hz)": found.frequency,
        "permittivity": found.permittivity,
        "loss factor": found.loss_factor,
        "u_permittivity": real,
        "u_loss": loss,
        "corr": found.covariance[:, 0, 1] / (real * loss),
        "conductivity (S/m)": found.conductivity,
        "u_conductivity (S/m)": 2 * np.pi * found.frequency * VACUUM * loss,
        "flags": np.array([" ".join(names) for names in found.flags]),
    }


def _trace(source: SweepLike, name: str, port: int) -> tuple[Points, str]:
    points, name = points_of(source, name)
    if port > points.ports:
        raise InputError(f"{name} has one port only. Leave the port out.")
    points = parameter(points, f"S{port}{port}")
    if not 0 < len(points) <= _MOST:
        raise InputError(f"{name} has {len(points):,} points, and a permittivity takes 1 to {_MOST:,}.")
    if len(loads := dict.fromkeys(points.load)) > 1:
        raise InputError(f"{name} holds {len(loads)} loads. Give each its own file, or in Python use `select`.")
    return one_trace(points, f"{name}: a permittivity"), name


def _matched(points: Points, name: str, sample: Points, sample_name: str) -> Points:
    rows = nearest(points.frequency, sample.frequency)
    if (missing := np.abs(points.frequency[rows] - sample.frequency) > SAME_FREQUENCY * sample.frequency).any():
        raise InputError(
            f"{name} has no point at {format_frequency(sample.frequency[missing][0])}, as {sample_name} has. "
            "Sweep the sample and the standards at the same frequencies."
        )
    if points.z0 != sample.z0:
        raise InputError(f"{name} refers to {points.z0:g} Ω, and {sample_name} to {sample.z0:g} Ω. Save them alike.")
    return subset(points, rows)


def _split(points: Points, rough: Array, name: str) -> tuple[Array, Array]:
    """The covariance that is new at each point, and the rest of what is stated. `rough` is the scatter's variance."""
    stated = sum(
        (part for source, part in points.budget.items() if source not in _CANCELS), np.zeros((len(points), 2, 2))
    )
    total = np.nan_to_num(stated)
    if "noise" in points.budget and np.isfinite(stated).all():
        return points.budget["noise"], total - points.budget["noise"]
    size = np.trace(total, axis1=1, axis2=2)
    if np.isfinite(rough).all():
        return rough[:, None, None] * np.eye(2), total * np.nan_to_num(1 - 2 * rough / size).clip(0, 1)[:, None, None]
    if not size.all():
        raise InputError(
            f"{name} states no uncertainty, and {len(points)} points are too few to show its noise. "
            f"Sweep {_FEWEST} or more."
        )
    return total, 0 * total


def _celsius(temperature: Quantity | None) -> float | None:
    if temperature is not None and not 0 <= (celsius := parse(temperature, "degC")) <= 100:
        raise InputError(f"the temperature is {celsius:g} °C, and must be from 0 to 100 °C. Write it like '23 degC'.")
    return None if temperature is None else celsius


def _kelvin(uncertainty: Quantity) -> float:
    step = re.sub(r"(?i)(°|deg)? ?C$", "K", uncertainty) if isinstance(uncertainty, str) else uncertainty
    if not 0 <= (kelvin := parse(step, "K")) <= 20:
        raise InputError(f"the temperature's uncertainty must be from 0 to 20 K, like '0.5 K', not {uncertainty!r}.")
    return kelvin


def _assumed(probe: Probe, traces: Sequence[Points], files: Sequence[str], drift: Array, kelvin: float) -> Assumed:
    rough = scatter(probe) if len(drift) >= _FEWEST else drift * np.nan
    if np.isnan(probe.epsilon[:, -1]).all():
        raise InputError(f"no permittivity gives the Γ of {files[-1]}. Check that file, and the standards' names.")
    parts = [_split(one, rough, name) for one, name in zip(traces, files, strict=True)]
    noise, instrument = (np.stack(part, axis=1) for part in zip(*parts, strict=True))
    explained = np.trace(noise + instrument, axis1=2, axis2=3).mean(axis=1) / 2
    sound = ~np.any([one.flag_bits for one in traces], axis=0)
    return Assumed(noise, instrument, np.sqrt(drift**2 + ripple(probe, explained, sound)), kelvin)


def _judged(
    probe: Probe, assumed: Assumed, solution: Solution, files: Sequence[str], celsius: float | None
) -> tuple[Array, bool]:
    """The flags, and whether the standards fail. It warns of each doubt, unless that follows from their failure."""
    wrong, rounded = disagreeing(probe, solution), [float(f"{hertz:.4g}") for hertz in probe.frequency]
    if failed := is_failure(wrong):
        warn(f"the standards disagree at {format_bands(rounded, wrong)}. {diagnosis(probe, assumed, files, celsius)}")
    bits = reduce(np.bitwise_or, (one.flag_bits for one in probe.references), np.zeros(len(wrong), dtype=int))
    glitch = Flag.DISAGREE, wrong, "the standards disagree at {}. Look for interference, or an echo in the beaker."
    for flag, where, words in (glitch, *doubts(probe, solution)):
        bits = bits | where * int(flag)
        if where.any() and not failed:
            warn(words.format(format_bands(rounded, where)))
    for one in probe.references:
        if one.caveat:
            warn(f"{one.caveat}. Beyond that it is extrapolated, and the points are flagged.")
    return np.asarray(bits), failed


def permittivity(
    sample: SweepLike,
    standards: Mapping[Any, SweepLike],
    temperature: Quantity | None = None,
    *,
    temperature_uncertainty: Quantity = 0.3,
    repeatability: float | None = None,
    port: int = 1,
) -> Permittivity:
    """Each measurement is a Sweep, a file, or arrays (frequency, Γ); of a two-port, the reflection at `port`.

    `standards` has three or more, by name: "short", "air" or "open", "water", "methanol", "acetone", saline like
    "saline-0.9%", or the path of a table. `temperature` is the liquids', in °C, and its uncertainty is in kelvin.
    `repeatability` is how far each part of Γ moves between measurements, by drift and flexing, as a standard deviation.
    By default it is 0.0002, and 0.0004 for each GHz, in quadrature.
    """
    celsius, kelvin = _celsius(temperature), _kelvin(temperature_uncertainty)
    if repeatability is not None and not 0 <= repeatability <= 0.1:
        raise InputError(f"the repeatability of Γ must be from 0 to 0.1, like 0.001, not {repeatability!r}.")
    if port not in (1, 2):
        raise InputError(f"the port must be 1 or 2, not {port!r}.")
    if not isinstance(standards, Mapping) or not 3 <= len(standards) <= _MOST_STANDARDS:
        raise InputError(f"a probe needs 3 to {_MOST_STANDARDS} standards by name, such as short, air and water.")
    own, title = _trace(sample, "the sample", port)
    names = [os.fspath(name) if isinstance(name, os.PathLike) else str(name) for name in standards]
    read = [
        _trace(source, f"the sweep of {name}", port) for name, source in zip(names, standards.values(), strict=True)
    ]
    traces, files = [*(_matched(*one, own, title) for one in read), own], [*(name for _, name in read), title]
    gamma, bits = side_by_side(*(one.gamma for one in traces)), reduce(np.bitwise_or, (one.flag_bits for one in traces))
    if not (rows := np.isfinite(gamma).all(axis=1) & (own.frequency > 0)).any():
        raise InputError("at no frequency do the sample and all standards have a value. Check their flags.")
    frequency = own.frequency[rows]
    references = [reference(name, frequency, celsius) for name in names]
    drift = np.hypot(2e-4, 4e-13 * frequency) if repeatability is None else np.full(len(frequency), repeatability)
    with np.errstate(all="ignore"):
        refuse_alike(gamma[rows], references, files, drift)
        probe = calibrated(frequency, gamma[rows], references)
        assumed = _assumed(probe, [subset(one, rows) for one in traces], files, drift, kelvin)
        solution = solved(probe, assumed)
        found, failed = _judged(probe, assumed, solution, files, celsius)

    def whole(values: Array, otherwise: Any) -> Array:
        filled = np.full((len(own), *values.shape[1:]), otherwise, dtype=values.dtype)
        filled[rows] = values
        return filled

    metadata = {"sample": title, "standards": dict(zip(names, files, strict=False)), "temperature": celsius}
    metadata["probe_diameter"] = _DIAMETER * abs(probe.length) if probe.is_capacitive and not failed else None
    nothing = complex(np.nan, np.nan)
    return Permittivity(
        own.frequency,
        whole(solution.value, nothing),
        bits | whole(found, Flag.NO_VALUE),
        False if failed else True if len(names) > 3 else None,
        metadata,
        {source: whole(part, nothing) for source, part in solution.errors.items()},
    )
