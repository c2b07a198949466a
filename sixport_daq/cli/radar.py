"""The command that follows a moving target."""

from typing import TYPE_CHECKING, Annotated, Any

import sixport_daq as daq
from sixport_daq.cli import options as o
from sixport_daq.cli.capturing import CaptureFile, CaptureOptions
from sixport_daq.cli.console import print_json, progress_bar, tell
from sixport_daq.cli.inputs import check_output_path, refuse_overwriting
from sixport_daq.cli.signals import check_plot_path, counts_text
from sixport_daq.core.units import parse

if TYPE_CHECKING:
    pass


def motion_text(summary: dict[str, Any]) -> str:
    from sixport_daq.summaries.motion import length_text, rate_text

    sources = ", ".join(f"{name} {length_text(size, 2)}" for name, size in summary["budget"].items())
    slips = summary["flags"].get("phase-slip", 0) > summary["flags"].get("weak", 0)
    caveat = ", unless turns were lost: that would spoil this figure and the rates" * slips
    lines = [
        f"{summary['samples']:,} samples; the target moved over {length_text(summary['span'])}{caveat}",
        f"Typical uncertainty {length_text(summary['uncertainty'], 2)}, from: {sources}",
    ]
    if summary["arc"]:
        unknown = "" if summary["direction_known"] else ", which does not tell towards from away"
        lines.append(f"Circle fitted to an arc of {summary['arc']:.0f}°{unknown}")
    if rates := [f"{length_text(one['amplitude'])} at {rate_text(one['frequency'])}" for one in summary["rates"]]:
        lines.append(f"Strongest rates: {', '.join(rates)}")
    if summary["flagged"]:
        lines.append(f"{summary['flagged']:,} samples are flagged as doubtful: {counts_text(summary['flags'])}")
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
    options: CaptureOptions,
    json: o.Json = False,
) -> None:
    """Find how far a target moved, from a capture or on a bench."""
    from sixport_daq.signals.radar.motion import check_motion_path
    from sixport_daq.signals.radar.turns import fixed_reflection_of

    # All that can be refused is refused before the capture is taken.
    refuse_overwriting(output, capture, options.bench, cal)
    check_motion_path(output)
    check_output_path(output)
    check_plot_path(plot)
    fixed, match = fixed_reflection_of(fixed_reflection), parse(port_match, "dB")
    samples, calibration = options.open(capture, frequency, cal, calibrated=fixed is not None)
    with progress_bar("Following the target") as bar:
        motion = daq.displacement(samples, None, calibration, fixed_reflection=fixed, port_match=match, progress=bar)
    if output:
        with progress_bar("Saving") as bar:
            motion.save(output, bar)
    if plot:
        motion.plot(plot)
    print_json({"version": 1, **motion.summary()}) if json else print(motion_text(motion.summary()), flush=True)
    for path in filter(None, (output, plot)):
        tell(f"Saved {path}")
