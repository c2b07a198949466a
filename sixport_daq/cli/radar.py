"""The command that follows a moving target."""

from pathlib import Path
from typing import Annotated, Any

import sixport_daq as daq
from sixport_daq.cli import options as o
from sixport_daq.cli.capturing import CaptureFile, CaptureOptions
from sixport_daq.cli.console import print_json, progress_bar, tell
from sixport_daq.cli.inputs import check_output_path, check_plot_path
from sixport_daq.cli.signals import counts_text
from sixport_daq.core.errors import InputError
from sixport_daq.core.units import parse


def motion_text(summary: dict[str, Any]) -> str:
    from sixport_daq.summaries.motion import length_text, rate_text

    sources = ", ".join(f"{name} {length_text(size, 2)}" for name, size in summary["budget"].items() if size)
    slips = summary["flags"].get("phase-slip", 0) > summary["flags"].get("weak", 0)
    caveat = ", unless turns were lost: that would spoil this figure and the rates" * slips
    lines = [
        f"{summary['samples']:,} samples; the target moved over {length_text(summary['span'])}{caveat}",
        f"Typical uncertainty {length_text(summary['uncertainty'], 2)}, from: {sources}",
    ]
    if summary["arc"]:
        unknown = "" if summary["direction_known"] else ", which does not tell towards from away"
        lines.append(f"Circle fitted to an arc of {summary['arc']:.0f}°{unknown}")
    if summary["ac_coupling"]:
        lines.append(f"AC coupling at {summary['ac_coupling']:.2g} Hz was undone")
    if rates := [
        f"{length_text(one['amplitude'])} ± {length_text(uncertainty, 2)} at {rate_text(one['frequency'])}"
        for one, uncertainty in zip(summary["rates"], summary["amplitude_uncertainties"], strict=True)
    ]:
        lines.append(f"Strongest rates: {', '.join(rates)}")
    if summary["flagged"]:
        lines.append(f"{summary['flagged']:,} samples are flagged as doubtful: {counts_text(summary['flags'])}")
    return "\n".join(lines)


def rates_text(summary: dict[str, Any]) -> str:
    from sixport_daq.summaries.motion import rate_text

    lines = [f"Rates in {summary['windows']:,} window{'s' * (summary['windows'] > 1)} of {summary['window']:.3g} s:"]
    for kind in ("strongest", "breathing", "heartbeat"):
        if found := summary[kind]:
            median, lowest, highest = (rate_text(found[name]) for name in ("median", "lowest", "highest"))
            spread = f", from {lowest} to {highest}" * (lowest != highest)
            lines.append(f"  {kind} {median}{spread}, in {found['windows']:,}")
        else:
            lines.append(f"  {kind} not found")
    flags = dict(summary["flags"])
    if masked := flags.pop("overtone", 0):
        lines.append(f"  In {masked:,} the breath's overtones would hide a heartbeat")
    if flags:
        lines.append(f"  Flagged, and left out of these figures: {counts_text(flags)}")
    return "\n".join(lines)


@o.ungrouped
def radar(
    *,
    capture: CaptureFile = None,
    frequency: Annotated[str | None, o.frequency("The oscillator's, like 24GHz.")] = None,
    output: Annotated[str | None, o.output("A .csv file for each sample's displacement.")] = None,
    plot: Annotated[str | None, o.file("Draw the circle, the motion and its spectrum.")] = None,
    cal: Annotated[str | None, o.file("A calibration; else the motion itself is one.")] = None,
    fixed_reflection: o.FixedReflection = None,
    port_match: Annotated[
        str, o.value("DB", "With no calibration: the test port's return loss, for the uncertainty.")
    ] = "20",
    ac_coupling: Annotated[
        str | None, o.value("HZ", "The corner of the outputs' high-pass, like 0.1Hz, to undo it; 0 for none.")
    ] = None,
    rates_output: Annotated[
        str | None, o.file("A .csv file for breathing, heartbeat and the strongest rate against time.")
    ] = None,
    rates_plot: Annotated[str | None, o.file("Draw those rates.")] = None,
    window: Annotated[str | None, o.value("TIME", "Find those rates in windows of this length; else 30s.")] = None,
    options: CaptureOptions,
    json: o.Json = False,
) -> None:
    """Find how far a target moved, from a capture or on a bench."""
    from sixport_daq.signals.radar.motion import check_motion_path, corner_of
    from sixport_daq.signals.radar.rates import check_rates_path, window_of
    from sixport_daq.signals.radar.turns import fixed_reflection_of

    # All that can be refused is refused before the capture is taken.
    check_motion_path(output)
    check_rates_path(rates_output)
    for table, picture in ((output, plot), (rates_output, rates_plot)):
        check_output_path(table, capture, options.bench, cal)
        check_plot_path(picture)
    paths = [path for path in (output, plot, rates_output, rates_plot) if path]
    if len({Path(path).resolve() for path in paths}) < len(paths):
        raise InputError("two of the outputs have one name, so one would be lost. Give each its own.")
    corner, seconds = corner_of(ac_coupling, cal is not None), window_of(window)
    fixed, match = fixed_reflection_of(fixed_reflection), parse(port_match, "dB")
    samples, calibration = options.open(capture, frequency, cal, calibrated=fixed is not None)
    with progress_bar("Following the target") as bar:
        motion = daq.displacement(
            samples, None, calibration, fixed_reflection=fixed, port_match=match, ac_coupling=corner, progress=bar
        )
    if output:
        with progress_bar("Saving") as bar:
            motion.save(output, bar)
    if plot:
        motion.plot(plot)
    summary = motion.summary()
    text = motion_text(summary)
    if rates_output or rates_plot or seconds:
        with progress_bar("Finding the rates") as bar:
            rates = motion.rates(seconds, bar)
        if rates_output:
            rates.save(rates_output)
        if rates_plot:
            rates.plot(rates_plot)
        summary["against_time"] = rates.summary()
        text += "\n" + rates_text(summary["against_time"])
    print_json({"version": 1, **summary}) if json else print(text, flush=True)
    for path in paths:
        tell(f"Saved {path}")
