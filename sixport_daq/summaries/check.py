"""The verdicts of `sixport check` on the electronics, each with its figure, remedy and keys for the bench file."""

import math
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

from sixport_daq.core.units import with_prefix
from sixport_daq.summaries.electronics import Allan, Hum, Ramp, Step

TOO_SLOW = "the reader is too slow"
_MARGIN = 1.2  # on a measured settling time
_NOISY, _DRIFTING = 0.01, 5e-4  # of the readings
_CROSSTALK, _AFTER_DUMMY_READ, _BLIND = 3e-4, 2e-3, 5e-3  # shares that matter; and one that must not go unseen
_HUM_MATTERS = 0.3  # of the readings' scatter


class Verdict(NamedTuple):
    subject: str
    verdict: Literal["ok", "poor", "not measured", "does not apply"]
    found: str
    remedy: str = ""
    settings: Mapping[str, str | bool] = {}  # keys of the bench file


def _seconds(seconds: float) -> str:
    return with_prefix(seconds, "s", 2)


def _percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g}%"


def enough_wait(steps: Sequence[Step], present: float) -> float:
    """The present one, unless a step shows it to be too short. Then it is rounded up to two digits."""
    ended = [step for step in steps if math.isfinite(step.settled)]
    if not any(step.least >= present for step in ended):
        return present
    seconds = _MARGIN * max(step.settled for step in ended if step.least >= 0)
    digit = 10.0 ** (math.floor(math.log10(seconds)) - 1)
    return math.ceil(seconds / digit) * digit


def on_settling(subject: str, steps: Sequence[Step], present: float, offered: float) -> Verdict:
    if not steps:
        return Verdict(subject, "not measured", "the step hardly moves the readings; try another load")
    slowest = max(steps, key=lambda step: (step.least >= 0, step.settled))
    if math.isinf(slowest.settled):
        remedy = "Fit smaller capacitors behind the detectors, or let the source warm up."
        return Verdict(subject, "poor", f"still moving after {_seconds(slowest.least)}", remedy)
    if slowest.least < 0:
        return Verdict(subject, "ok", "settled by the first reading")
    found = f"{_seconds(slowest.settled)} (time constant {_seconds(slowest.time_constant)})"
    found = found if slowest.time_constant else f"within {_seconds(slowest.settled)}"
    found += f"; sweeps wait {_seconds(present)}"
    if all(step.least < present for step in steps):
        return Verdict(subject, "ok", found)
    remedy = "Wait longer." + " Smaller capacitors behind the detectors would be quicker." * bool(slowest.time_constant)
    return Verdict(subject, "poor", found, remedy, {"settling": _seconds(offered)})


def on_hum(
    hum: Hum | None, common: float, scatter: float, unit: str, present: float | None, offered: bool, quick: bool
) -> Verdict:
    """`scatter` is that of whole readings, and `quick` says if the samples were close enough to rule hum out."""
    wiring = "Shorten and shield the detectors' leads, and ground them at one point."
    if hum and hum.frequency:
        found = f"{with_prefix(hum.rms, unit, 2)} at {hum.frequency:g} Hz"
        if present == hum.frequency:
            return Verdict("hum", "ok", f"{found}, which `mains` averages out")
        if hum.rms < _HUM_MATTERS * scatter:
            return Verdict("hum", "ok", f"{found}, below the noise")
        if offered:
            remedy = f"Average over whole mains periods. {wiring}"
            return Verdict("hum", "poor", found, remedy, {"mains": f"{hum.frequency:g} Hz"})
        return Verdict("hum", "poor", found, wiring)
    if hum and quick:
        return Verdict("hum", "ok", "none at 50 or 60 Hz")
    if common:
        remedy = f"It may be hum. {wiring}" + " Try `mains` in the bench file." * (offered and not present)
        return Verdict("hum", "poor", f"{with_prefix(common, unit, 2)} of noise is common to all channels", remedy)
    return Verdict("hum", "not measured", TOO_SLOW)


def on_noise(allan: Allan | None, hums: bool, strays: int) -> list[Verdict]:
    if not allan:
        return [Verdict(subject, "not measured", TOO_SLOW) for subject in ("noise", "drift")]
    (time, deviation, drift_from), best = allan, int(allan.deviation.argmin())
    if not deviation[0]:
        stuck = "the readings never change, so the ADC's step hides it"
        return [Verdict(subject, "not measured", stuck) for subject in ("noise", "drift")]
    found = f"{_percent(deviation[0])} in one reading"
    found += f", {_percent(deviation[best])} in {_seconds(time[best])}" * bool(best)
    found += f"; {strays} stray left out" * bool(strays)
    noise = Verdict("noise", "ok", found)
    if hums and deviation[0] > _NOISY:
        noise = Verdict("noise", "not measured", "the hum hides it")
    elif deviation[0] > _NOISY:
        noise = Verdict("noise", "poor", found, "Average more, raise `level`, or amplify the detectors.")
    if math.isinf(drift_from):
        return [noise, Verdict("drift", "ok", f"none in means of up to {_seconds(time[-1])}")]
    found = f"takes over at {_seconds(drift_from)}; {_percent(deviation[-1])} in {_seconds(time[-1])}"
    if deviation[-1] < _DRIFTING:
        return [noise, Verdict("drift", "ok", found)]
    remedy = "Longer averaging gains nothing. Let the bench warm up, and keep draughts off the detectors."
    return [noise, Verdict("drift", "poor", found, remedy)]


def on_crosstalk(share: float, visible: float, dummy_read: bool) -> Verdict:
    if share < visible:
        if visible > _BLIND:
            return Verdict("crosstalk", "not measured", "the channels read too much alike for their noise")
        return Verdict("crosstalk", "ok", f"below {_percent(visible)}")
    found, buffer = f"{_percent(share)} of the channel before", "Put a buffer amplifier before each input."
    if dummy_read:
        found += f", and {_percent(share**2)} after the dummy read"
        return Verdict("crosstalk", *(("poor", found, buffer) if share**2 > _AFTER_DUMMY_READ else ("ok", found, "")))
    if share < _CROSSTALK:
        return Verdict("crosstalk", "ok", found)
    remedy = "Discard a first conversion. A buffer amplifier before each input would cure it."
    return Verdict("crosstalk", "poor", found, remedy, {"dummy_read": True})


def on_codes(ramp: Ramp | None, missing: Sequence[str], names: Sequence[str], why_no_ramp: str) -> Verdict:
    """`missing` names the detectors whose conversions skip codes."""
    remedy = "Averaging does not cure that. Use a better ADC, such as an ADS1115."
    if ramp and ramp.jumps:
        worst = max(ramp.jumps, key=lambda jump: jump.size)
        found = f"{names[worst.detector]} jumps by {with_prefix(worst.size, 'V', 2)} at "
        found += with_prefix(worst.reading, "V", 3) + f", one of {len(ramp.jumps)} jumps" * (len(ramp.jumps) > 1)
        return Verdict("ADC codes", "poor", found, remedy)
    if missing:
        return Verdict("ADC codes", "poor", f"codes are missing on {', '.join(missing)}", remedy)
    if not ramp:
        return Verdict("ADC codes", "not measured", why_no_ramp)
    low, high = (with_prefix(float(volts), "V", 2) for volts in (ramp.values.min(), ramp.values.max()))
    return Verdict("ADC codes", "ok", f"no jump above {with_prefix(ramp.visible, 'V', 2)} from {low} to {high}")
