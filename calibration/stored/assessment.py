"""A calibration's verdict in few words: what it is good for, what would help most, and what must not be overlooked.

It is worked out from the record alone, so a file of any release has one. Each `Note` brings its own line. A new part
of the budget gets a row in `_REMEDIES`.
"""

from dataclasses import dataclass

import numpy as np

from sixport_daq.calibration.applying.expectation import combined, expected_uncertainty, matched_readings, typical_parts
from sixport_daq.calibration.judging.notes import MODEL_REMEDY, USELESS
from sixport_daq.calibration.judging.symmetry import BILINEAR, SAMPLE
from sixport_daq.calibration.known.kit import names_to_fit
from sixport_daq.calibration.known.medium import Medium
from sixport_daq.calibration.stored.devices import mix_ups
from sixport_daq.calibration.stored.record import Record
from sixport_daq.core.arrays import evenly
from sixport_daq.core.notes import Note, NoteKind, as_typed
from sixport_daq.core.q_points import PROBES
from sixport_daq.core.results import IN_LINES_IMPEDANCE
from sixport_daq.core.units import with_prefix

_INNER = np.abs(PROBES) < 0.75  # the probes with |Γ| up to 0.5
_RADIUS_95 = np.sqrt(-np.log(0.05))  # of the circle that holds 95 % of the errors, over their RMS
_WORSE = 1.5  # a factor, from which the uncertainty at full reflection is stated too
_MAGNIFIED = 1.5  # the calibration's own part, over what the standards' errors would give if the laws were known
_REMEDIES = {
    "noise": "average more readings, or raise the source's level",
    "readout": "use a finer ADC, or amplify the detectors' voltages",
    "calibration": "take more readings of each standard",
    "standards": "use better-known standards, with their own kit",
    "connectors": "clean the connectors, and tighten them with a torque wrench",
    "model": MODEL_REMEDY,
}


@dataclass(frozen=True)
class Assessment:
    uncertainty: float  # the RMS error to expect: of Γ up to |Γ| = 0.5, or of an S-parameter
    at_full_reflection: float
    return_loss: float  # dB; a smaller Γ lies within the 95 % circle around a match
    remedy: str
    cautions: tuple[str, ...]
    movement: str = ""  # of the bench, as a refresh found it
    power: float | None = None  # dB: the standard uncertainty of the incident power, if a sensor has made it absolute

    @property
    def headline(self) -> str:
        size = f"±{_rounded(self.uncertainty)}"
        if self.uncertainty >= USELESS:
            return f"Calibration too uncertain to measure with: about {size}"
        rim = f" (±{_rounded(self.at_full_reflection)} near |Γ|=1)" * (
            self.at_full_reflection > _WORSE * self.uncertainty
        )
        return f"Calibration good to about {size}{rim}: return loss up to {np.floor(self.return_loss):.0f} dB"

    @property
    def power_line(self) -> str:
        return f"Power good to about ±{_rounded(self.power)} dB." if self.power else ""

    @property
    def lines(self) -> list[str]:
        return [
            *filter(None, [self.movement, self.headline, self.power_line]),
            f"Would help most: {self.remedy}.",
            *self.cautions,
        ]


def _rounded(size: float) -> str:
    """To one digit, or two if the first is 1."""
    digits = 2 if f"{size:.1e}".startswith("1") else 1
    return np.format_float_positional(float(f"{size:.{digits}g}"), trim="-")


def _remedy(record: Record, parts: dict[str, float], notes: list[Note]) -> str:
    """For the largest part of the budget. The notes tell why that is as large as it is."""
    said = {note.kind: note for note in reversed(notes)}  # its own come before those that a refresh inherited
    own = float(np.hypot(parts["calibration"], parts["standards"]))
    others = {name: size for name, size in parts.items() if name not in ("calibration", "standards")}
    largest = max(others if max(others.values()) > own else ("calibration", "standards"), key=parts.__getitem__)
    if record.dual and record.correction.ambiguous.any() and NoteKind.KIT_CONTRADICTED in said:
        return "correct the kit, and calibrate again from the same readings"
    if NoteKind.HUM in said and largest in ("noise", "calibration") and record.correction.laws[0].hum:
        return said[NoteKind.HUM].remedy
    if largest in ("noise", "readout"):
        # The fit takes some of a coarse ADC's steps for noise, which averaging would not remove.
        coarse = all(2 * law.rounding > law.floor for law in record.correction.laws)
        return _REMEDIES["readout" if coarse else largest]
    if record.settings["refresh"] and largest == "calibration":
        return "calibrate afresh, with all the standards"
    if NoteKind.EXCESS_VARIANCE in said:
        return said[NoteKind.EXCESS_VARIANCE].remedy
    kit, read = record.kit, record.findings.names
    if largest == "standards" and NoteKind.LINES_DIFFER in said:
        return "use more lines, or lines and launches that are more alike"
    if NoteKind.NEXT_STANDARD in said and (largest == "calibration" or len(read) <= BILINEAR):
        return said[NoteKind.NEXT_STANDARD].remedy
    if not read:
        return "read a short, an open and a load"
    stated = np.median([kit.standards[name].uncertainty for name in read if name in kit.standards] or [np.inf])
    if largest not in others and own > _MAGNIFIED * np.sqrt(2) * stated:
        # Levels tell the laws, but take away little of the standards' own errors unless no output is a reference.
        if NoteKind.ONE_LEVEL in said and (largest == "calibration" or record.correction.source):
            return "read each standard at several source levels"
        if largest == "standards" or NoteKind.POOR_STANDARDS in said:
            unread = [name for name in names_to_fit(kit, tuple(record.settings["exclude"])) if name not in read]
            more = f"the kit's {' and '.join(unread[:2])}" if unread else "a standard whose Γ is far from the others'"
            return f"add {more}"
    return _REMEDIES.get(largest, _REMEDIES["standards"])


def _unchecked_swap(record: Record, file: str, bench: str | None) -> str:
    if not (unseen := mix_ups(record)).symmetries:
        return ""
    swap = f"Unchecked: swapping {unseen.symmetries[0].words(quoted=False)}."
    if record.kit.cutoff:
        return f"{swap} Run `sixport verify` on a short with another offset."
    if not unseen.devices:
        return f"{swap} Run `sixport verify` on a known device that is no pure resistance."
    ways, _, resistors = zip(*(name.rpartition("-") for name in unseen.devices), strict=True)
    ohms = " and ".join(dict.fromkeys(resistors)).replace("ohm", "Ω")
    places = [f"behind {way}" if way else "bare" for way in dict.fromkeys(ways)]
    where = f", {' and '.join(places)}" * (places != ["bare"])
    if "bench" in record.readings.metadata:
        command = [*unseen.devices, "--bench", bench or "FILE", "--cal", file]
        return f"{swap} Check a {ohms} resistor{where}: sixport verify {as_typed(*command)}"
    command = [*(f"{name}.{'csv' if record.dual else 'txt'}" for name in unseen.devices), "--cal", file]
    return f"{swap} Log a {ohms} resistor{where}: sixport verify {as_typed(*command)}"


def power_uncertainty(record: Record) -> float | None:
    """In dB, of one reading at the calibration's upper levels: the median over the band. None if power is relative."""
    if not (correction := record.correction).scale:
        return None
    power = correction.as_given(matched_readings(correction, record.findings.incident)).power
    assert power
    return float(np.nanmedian(power.u_incident))


def assess(record: Record, file: str = "", bench: str | None = None) -> Assessment:
    """Figures are medians over the band. `file` and `bench` are the names to put in a command that it suggests."""
    correction, incident = record.correction, record.findings.incident
    if correction.feed:
        parts = {name: float(np.median(part)) for name, part in typical_parts(correction, incident).items()}
        inner = rim = centre = float(np.median(record.findings.typical_uncertainty))
    else:
        expected = expected_uncertainty(correction, incident, evenly(len(incident), SAMPLE), PROBES)
        total = combined(expected)  # (frequencies, probes)
        inner, rim, centre = (
            float(np.median(np.sqrt((total[:, some] ** 2).mean(axis=1)))) for some in (_INNER, ~_INNER, PROBES == 0)
        )
        parts = {name: float(np.median(np.sqrt((part**2).mean(axis=1)))) for name, part in expected.items()}
    notes = [Note.of(note) for note in record.findings.notes]
    own = [f"{IN_LINES_IMPEDANCE} Give their `offset_z0` in the kit."] * record.in_lines_impedance
    if record.kit.cutoff:
        own.append(f"Results are in waveguide with a cut-off of {with_prefix(record.kit.cutoff, 'Hz')}.")
    elif record.kit.z0 != Medium().z0 and not own:
        own.append(f"Results refer to {record.kit.z0:g} Ω.")
    briefs = [note.brief for note in notes if note.kind != NoteKind.DRIFT]
    cautions = [*briefs, *own, _unchecked_swap(record, file or record.path or "FILE", bench)]
    return Assessment(
        inner,
        rim,
        float(-20 * np.log10(_RADIUS_95 * centre)),
        _remedy(record, parts, notes),
        tuple(dict.fromkeys(filter(None, cautions))),
        next((note.brief for note in notes if note.kind == NoteKind.DRIFT), ""),
        power_uncertainty(record),
    )
