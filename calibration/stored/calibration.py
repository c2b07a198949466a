"""A finished calibration, as users see it."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sixport_daq.calibration.applying.expectation import combined, expected_uncertainty
from sixport_daq.calibration.known.kit import Kit
from sixport_daq.calibration.stored.archive import read_record, write_record
from sixport_daq.calibration.stored.assessment import assess
from sixport_daq.calibration.stored.record import Record
from sixport_daq.core.arrays import Array
from sixport_daq.core.curve import to_powers
from sixport_daq.core.markup import html_table
from sixport_daq.core.model import Junction, to_pairs
from sixport_daq.core.q_points import ratio_circles
from sixport_daq.core.readings import Readings
from sixport_daq.core.results import Point
from sixport_daq.core.units import Quantity, format_span, parse_frequency
from sixport_daq.files.storage import PathLike


class Calibration:
    """Made by `calibrate`, `Reflectometer.calibrate` or `Calibration.load`."""

    def __init__(self, record: Record) -> None:
        self._record = record

    @classmethod
    def load(cls, path: "PathLike | Calibration") -> "Calibration":
        return path if isinstance(path, Calibration) else cls(read_record(path))

    def save(self, path: PathLike) -> None:
        write_record(path, self._record)

    @property
    def kit(self) -> Kit:
        return self._record.kit

    @property
    def z0(self) -> float:
        """The reference impedance of its results, which is the kit's."""
        return self.kit.z0

    @property
    def cutoff(self) -> float:
        """In Hz, of the kit's waveguide; 0 for a line."""
        return self.kit.cutoff

    @property
    def readings(self) -> Readings:
        return self._record.readings

    @property
    def settings(self) -> dict[str, Any]:
        return self._record.settings

    @property
    def frequency(self) -> Array:
        return self._record.correction.frequency

    @property
    def junction(self) -> Junction:
        """A..H at each frequency, in the gauge D = 1 with B, F and H real and not negative.

        A dual six-port has an axis for its two ports after that of the frequencies, and D = 1 at port 1 alone.
        """
        pairs = self._record.correction.pairs
        return Junction(pairs.reshape(len(pairs), 2, -1, 2) if self._record.dual else pairs)

    @property
    def verdict(self) -> str:
        """In a few lines: what it is good for, what would help most, and what must not be overlooked."""
        return "\n".join(assess(self._record).lines)

    @property
    def notes(self) -> tuple[str, ...]:
        """What is unchecked or weak; empty when there is nothing to say."""
        return tuple(self._record.findings.notes)

    @property
    def standards(self) -> dict[str, Array]:
        """The Γ that the fit found for each standard and unknown load, at each frequency."""
        return dict(zip(self._record.findings.names, self._record.findings.gamma.T, strict=True))

    @property
    def identifier(self) -> str:
        """A fingerprint that results carry, to tell which calibration they came from."""
        return self._record.identifier

    def expected_uncertainty(self, frequency: Quantity, gamma: ArrayLike) -> Array:
        """The RMS error to expect when measuring each `gamma`, at the calibration frequency nearest to `frequency`."""
        self._record.refuse_dual("the expected uncertainty of Γ")
        hertz, points = np.array([parse_frequency(frequency)]), np.asarray(gamma, dtype=complex)
        correction = self._record.correction
        correction.check_covers(hertz)
        frequency_index = correction.curve.locate(hertz)[0]
        parts = expected_uncertainty(correction, self._record.findings.incident, frequency_index, points.ravel())
        return combined(parts).reshape(points.shape)

    def circles(self, point: Point) -> tuple[Array, Array, Array]:
        """For a measured point: q3, q5 and q6, and the centres and radii of the three circles that meet at its Γ."""
        self._record.refuse_dual("a plot of the circles")
        hertz, correction = np.array([point.frequency]), self._record.correction
        correction.check_covers(hertz)
        pairs = to_pairs(correction.curve.forms(hertz))[0]
        with np.errstate(all="ignore"):
            powers = to_powers(correction.laws, point.detectors[None], hertz)[1][0]
        return Junction(pairs).q_points, *ratio_circles(pairs, powers)

    def _repr_html_(self) -> str:
        band = f"{format_span(self.frequency[0], self.frequency[-1])}, {len(self.frequency)} in all"
        facts = [
            ("Verdict", self.verdict),
            ("Measured", self.settings["measured"]),
            ("Frequencies", band),
            ("Kit", self.kit.name),
        ]
        facts += [("Standards", ", ".join(self.standards)), ("Detectors", self.settings["detector"])]
        facts += [("Health", fit_summary(self)), *(("Note", note) for note in self.notes)]
        return html_table(["Calibration", self.identifier], [(name, str(text)) for name, text in facts if text])

    def __repr__(self) -> str:
        return f"<Calibration {self.identifier}: {len(self.frequency)} frequencies, {self.settings['measured']}>"


def record_of(calibration: Calibration) -> Record:
    """The one way in for the package's modules. It is a function, so that users do not see it among the members."""
    return calibration._record  # noqa: SLF001


def measurand(calibration: Calibration) -> str:
    return "S" if record_of(calibration).dual else "Γ"


def fit_summary(calibration: Calibration) -> str:
    findings = record_of(calibration).findings
    freedom = findings.freedom.sum()
    test = f"χ² per degree of freedom {findings.misfit.sum() / freedom:.2f}" if freedom else "no spare equations"
    return f"{test}; typical uncertainty of {measurand(calibration)} {np.median(findings.typical_uncertainty):.2g}"
