"""A calibration's verdict in few words: what it is good for, what would help most, and what must not be overlooked.

It is worked out from the record alone, so a file of any release has one. A new kind of note shows by its first
sentence, unless it has a row in `_BRIEFLY`. A new part of the budget gets a row in `_REMEDIES`.
"""

import re
from dataclasses import dataclass

import numpy as np

from sixport_daq.calibration.applying.dual_correction import DualCorrection
from sixport_daq.calibration.applying.expectation import combined, expected_uncertainty
from sixport_daq.calibration.judging.advice import BILINEAR, SAMPLE
from sixport_daq.calibration.known.kit import names_to_fit
from sixport_daq.calibration.stored.devices import mix_ups
from sixport_daq.calibration.stored.finalising_dual import typical_dual_parts
from sixport_daq.calibration.stored.record import Record
from sixport_daq.core.arrays import evenly
from sixport_daq.core.q_points import PROBES
from sixport_daq.core.two_ports import IN_LINES_IMPEDANCE

_INNER = np.abs(PROBES) < 0.75  # the probes with |Γ| up to 0.5
_RADIUS_95 = np.sqrt(-np.log(0.05))  # of the circle that holds 95 % of the errors, over their RMS
_WORSE = 1.5  # a factor, from which the uncertainty at full reflection is stated too
_USELESS = 0.3  # uncertainty of Γ
_MAGNIFIED = 1.5  # the calibration's own part, over what the standards' errors would give if the laws were known
_INHERITED = "from the refreshed calibration: "
_KIT_IS_OFF = r"the readings contradict the delay|.* is far from its stated phase"
_REMEDIES = {
    "noise": "average more readings, or raise the source's level",
    "readout": "use a finer ADC, or amplify the detectors' voltages",
    "calibration": "take more readings of each standard",
    "standards": "use better-known standards, with their own kit",
    "connectors": "clean the connectors, and tighten them with a torque wrench",
}
# What each note becomes, by the first pattern that matches its start. An empty one waits for -v or `show`.
_BRIEFLY = {
    r"no output is a reference": "No output is a reference: keep the source steady.",
    r"wild (dark )?readings.*?: ([^,]*?)\. Look": r"A wild \1reading is left out: \2.",
    r"wild (dark )?readings": r"Some wild \1readings are left out.",
    r"(\d+) readings of .* were saturated": r"\1 saturated or flagged readings are left out.",
    r"(\d+) readings were too weak": r"\1 weak readings are left out.",
    r"rough bench: .*?likely (.*?)\); .*?likely (.*?)\)": r"Rough bench: likely \1; and \2.",
    r"rough bench: .*?likely (.*?)\)": r"Rough bench: likely \1.",
    r"unchecked: swapping": "",  # `_unchecked_swap` says it
    r"unchecked: so few standards": "Unchecked: whether the feed's states repeat.",
    r"unchecked: one line": "Unchecked: how much the lines differ. A second line would show it.",
    r"the reference planes are at|the lines scatter by": "",
    r"unchecked: ": "Unchecked: a mistake would hardly show. Run `sixport verify` on a known device.",
    r"(.*) has a delay of .* That is far from": r"The delay or loss of \1 is far from the kit's: check it.",
    r".* has a delay of |hardly checked|partly unchecked|one level only|the standard that would help": "",
    r"the readings are (probably )?those of \w+ detectors": "",  # stated with what is saved
    r"the detectors' slope comes from|the feed's states repeat within": "",
    r"the feed's states repeat only": "Only reciprocal devices can be measured: the feed's states repeat poorly.",
    r"the four q-points lie on one circle": "Only passive devices can be measured.",
    r"the (q-points|standards) are poorly spread at (.*?);": r"Worse at \2, where the \1 are poorly spread.",
}


@dataclass(frozen=True)
class Assessment:
    uncertainty: float  # the RMS error to expect: of Γ up to |Γ| = 0.5, or of an S-parameter
    at_full_reflection: float
    return_loss: float  # dB; a smaller Γ lies within the 95 % circle around a match
    remedy: str
    cautions: tuple[str, ...]

    @property
    def headline(self) -> str:
        size = f"±{_rounded(self.uncertainty)}"
        if self.uncertainty >= _USELESS:
            return f"Calibration too rough to measure with: about {size}"
        rim = f" (±{_rounded(self.at_full_reflection)} near |Γ|=1)" * (
            self.at_full_reflection > _WORSE * self.uncertainty
        )
        return f"Calibration good to about {size}{rim}: return loss up to {np.floor(self.return_loss):.0f} dB"

    @property
    def lines(self) -> list[str]:
        return [self.headline, f"Would help most: {self.remedy}.", *self.cautions]


def _rounded(size: float) -> str:
    """To one digit, or two if the first is 1."""
    digits = 2 if f"{size:.1e}".startswith("1") else 1
    return np.format_float_positional(float(f"{size:.{digits}g}"), trim="-")


def _said(notes: list[str], pattern: str) -> re.Match[str] | None:
    return next(filter(None, (re.match(pattern, note) for note in notes)), None)


def _remedy(record: Record, parts: dict[str, float], notes: list[str]) -> str:
    """For the largest part of the budget. The notes tell why that is as large as it is."""
    own = float(np.hypot(parts["calibration"], parts["standards"]))
    others = {name: size for name, size in parts.items() if name not in ("calibration", "standards")}
    largest = max(others if max(others.values()) > own else ("calibration", "standards"), key=parts.__getitem__)
    if record.dual and record.correction.ambiguous.any() and _said(notes, _KIT_IS_OFF):
        return "correct the kit, and calibrate again from the same readings"
    if largest in ("noise", "readout"):
        # The fit takes some of a coarse ADC's steps for noise, which averaging would not remove.
        coarse = all(2 * law.rounding > law.floor for law in record.correction.laws)
        return _REMEDIES["readout" if coarse else largest]
    if record.settings["refresh"] and largest not in others:
        return "calibrate afresh, with all the standards"
    if rough := _said(notes, r"rough bench: .*What would help most: (.*)\.$"):
        return rough[1]
    kit, read = record.kit, record.findings.names
    if record.dual and largest == "standards" and _said(notes, "the reference planes are at|the lines scatter by"):
        return "use more lines, or lines and launches that are more alike"
    next_one = _said(notes, r"the standard that would help most next is (.*?)\. It")
    if next_one and (largest == "calibration" or len(read) <= BILINEAR):
        return f"add a standard: {next_one[1]}"
    if not read:
        return "read a short, an open and a load"
    stated = np.median([kit.standards[name].uncertainty for name in read if name in kit.standards] or [np.inf])
    if largest not in others and own > _MAGNIFIED * np.sqrt(2) * stated:
        # Levels tell the laws, but take away little of the standards' own errors unless no output is a reference.
        if _said(notes, "one level only") and (largest == "calibration" or record.correction.source):
            return "read each standard at several source levels"
        if largest == "standards" or _said(notes, "the standards are poorly spread"):
            unread = [name for name in names_to_fit(kit, tuple(record.settings["exclude"])) if name not in read]
            more = f"the kit's {' and '.join(unread[:2])}" if unread else "a standard whose Γ is far from the others'"
            return f"add {more}"
    return _REMEDIES.get(largest, _REMEDIES["standards"])


def _briefly(note: str) -> str:
    for pattern, brief in _BRIEFLY.items():
        if found := re.match(pattern, note):
            return found.expand(brief)
    sentence = re.split(r"(?<=\.) (?=[A-Z])", note)[0]
    return sentence[0].upper() + sentence[1:]


def _unchecked_swap(record: Record, file: str, bench: str | None) -> str:
    if not (found := mix_ups(record)).symmetries:
        return ""
    swap = f"Unchecked: swapping {found.symmetries[0].words(quoted=False)}."
    if not found.devices:
        return f"{swap} Run `sixport verify` on a known device that is no pure resistance."
    ohms = " and ".join(dict.fromkeys(name.rpartition("-")[2].replace("ohm", "Ω") for name in found.devices))
    places = [*dict.fromkeys(f"behind {way}" if (way := name.rpartition("-")[0]) else "bare" for name in found.devices)]
    where = f", {' and '.join(places)}" * (places != ["bare"])
    if "bench" in record.readings.metadata:
        command = [*found.devices, "--bench", bench or "FILE", "--cal", file]
        return f"{swap} Check a {ohms} resistor{where}: sixport verify {_typed(command)}"
    command = [*(f"{name}.{'csv' if record.dual else 'txt'}" for name in found.devices), "--cal", file]
    return f"{swap} Log a {ohms} resistor{where}: sixport verify {_typed(command)}"


def _typed(words: list[str]) -> str:
    """With quotes that Windows knows too."""
    return " ".join(f'"{word}"' if " " in word else word for word in words)


def assess(record: Record, file: str = "", bench: str | None = None) -> Assessment:
    """Figures are medians over the band. `file` and `bench` are the names to put in a command that it suggests."""
    correction, incident = record.correction, record.findings.incident
    if isinstance(correction, DualCorrection):
        parts = {name: float(np.median(part)) for name, part in typical_dual_parts(correction, incident).items()}
        inner = rim = centre = float(np.median(record.findings.typical_uncertainty))
    else:
        expected = expected_uncertainty(correction, incident, evenly(len(incident), SAMPLE), PROBES)
        total = combined(expected)  # (frequencies, probes)
        inner, rim, centre = (
            float(np.median(np.sqrt((total[:, some] ** 2).mean(axis=1)))) for some in (_INNER, ~_INNER, PROBES == 0)
        )
        parts = {name: float(np.median(np.sqrt((part**2).mean(axis=1)))) for name, part in expected.items()}
    notes = [note.removeprefix(_INHERITED) for note in record.findings.notes]
    own = [f"{IN_LINES_IMPEDANCE} Give their `offset_z0` in the kit."] * record.in_lines_impedance
    cautions = [*map(_briefly, notes), *own, _unchecked_swap(record, file or record.path or "FILE", bench)]
    return Assessment(
        inner,
        rim,
        float(-20 * np.log10(_RADIUS_95 * centre)),
        _remedy(record, parts, notes),
        tuple(dict.fromkeys(filter(None, cautions))),
    )
