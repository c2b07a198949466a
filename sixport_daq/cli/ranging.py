"""The commands that find a target's distance, and the faults in a cable."""

import math
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

import sixport_daq as daq
from sixport_daq.cli import options as o
from sixport_daq.cli.capturing import Rate
from sixport_daq.cli.console import print_json, print_table, progress_bar, tell, warnings_last
from sixport_daq.cli.inputs import check_output_path, check_plot_path, open_bench, refuse_options
from sixport_daq.core.digits import decimals
from sixport_daq.core.errors import InputError
from sixport_daq.core.units import with_prefix

if TYPE_CHECKING:
    from sixport_daq.applications.faults import Faults
    from sixport_daq.results.sweep import NPortSweep
    from sixport_daq.summaries.distance import Distance

_POINTS = 201


def at_port_1(sweep: "NPortSweep", path: str) -> "NPortSweep":
    if sweep.ports == 1:
        return sweep
    tell(f"note: {path} is a two-port, and its S11 is used")
    return sweep.s11


def distance_text(target: "Distance") -> str:
    def stated(metres: float, uncertainty: float) -> str:
        return f"{metres:.{decimals(uncertainty, 9)}f} m ± {with_prefix(float(f'{uncertainty:.2g}'), 'm')}"

    limits = f"unambiguous to {target.unambiguous_range:.4g} m, resolution {target.resolution:.3g} m"
    if math.isnan(target.distance):
        return f"No echo; {limits}"
    how = f"by the phase; the slope gives {stated(target.by_slope, target.slope_uncertainty)}"
    return (
        f"Distance {stated(target.distance, target.uncertainty)}, {how if target.refined else target.notes[-1]}\n"
        f"Echo {20 * math.log10(target.echo):.1f} dB; {limits}"
    )


def distance(
    file: Annotated[
        str | None,
        Argument(metavar="[FILE]", help="Results; with --cal, readings; with --start and --stop too, an FMCW capture."),
    ] = None,
    background: o.Background = None,
    velocity_factor: Annotated[float, o.value("V", "Of the cable or medium.")] = 1.0,
    cutoff: o.Cutoff = None,
    reflection_phase: Annotated[
        str | None, o.value("DEGREES", "The target's, 180 for metal. It lets the phase refine the slope.")
    ] = None,
    load: o.Load = None,
    cal: o.Cal = None,
    start: Annotated[str | None, o.value("FREQUENCY", "Of the sweep, or of the capture's ramp.")] = None,
    stop: Annotated[str | None, o.value("FREQUENCY", "Where it ends.")] = None,
    ramp: Annotated[str | None, o.value("TIME", "The period of its ramps [the capture is one period].")] = None,
    triangle: Annotated[bool, Option("--triangle", help="Each period goes to --stop and back.")] = False,
    rate: Rate = None,
    channels: o.Channels = None,
    unit: o.Unit = None,
    bench: o.MaybeBench = None,
    points: Annotated[int | None, o.value("N", f"On a bench: how many frequencies [{_POINTS}].", min=1)] = None,
    averages: Annotated[int | None, o.value("N", "On a bench: readings for each point [1].", min=1)] = None,
    level: o.Level = None,
    json: o.Json = False,
) -> None:
    """Find a target's distance from Γ over frequency. With no echo, the exit status is 1."""
    from sixport_daq.calibration.stored.calibration import record_of
    from sixport_daq.core.media import cutoff_of
    from sixport_daq.files.captures import open_capture
    from sixport_daq.results.sweep import NPortSweep
    from sixport_daq.summaries.distance import check_target

    check_target(velocity_factor, reflection_phase)
    cutoff_of({}, cutoff)  # before a bench is swept
    if (file is None) == (bench is None):
        raise InputError("give either a file, or --bench to sweep now.")
    is_ramp = bool(file and (start or stop or ramp or triangle or Path(file).suffix.lower() in (".npy", ".wav")))
    if is_ramp and not (start and stop and cal):
        raise InputError(
            "an FMCW capture needs --cal, and its ramp's --start and --stop. Other files take neither end."
        )
    if not is_ramp:
        refuse_options(
            "is for an FMCW capture, with --start and --stop", ramp=ramp, triangle=triangle or None, rate=rate
        )
    if not (file and cal):
        refuse_options("is for a file of readings, with --cal", channels=channels, unit=unit)
    if file:
        refuse_options("is for a sweep with --bench", points=points, averages=averages, level=level)
    calibration = daq.Calibration.load(cal) if file and cal else None
    if calibration:
        record_of(calibration).refuse_dual("a distance")

    def read(path: str) -> NPortSweep:
        if not calibration or Path(path).suffix.lower() in (".s1p", ".s2p"):
            return at_port_1(NPortSweep.read(path), path)
        if start and stop:
            with progress_bar("Reading (kB)") as bar:
                capture = open_capture(path, rate, channels, unit, bar, calibration=calibration)
            with progress_bar("Solving") as bar:
                return daq.ramp_sweep(capture, calibration, start, stop, ramp, triangle=triangle, progress=bar)
        return daq.solve(daq.read_readings(path, channels=channels, unit=unit, calibration=calibration), calibration)

    empty = None if background is None else 0 if background == "0" else read(background)
    if bench is None:
        sweep = read(str(file))
    else:
        from sixport_daq.reflectometer import engine_of

        with open_bench(bench, cal, level) as meter, progress_bar("Sweeping", meter.generator, meter.switch) as bar:
            engine_of(meter).refuse_dual("a distance")
            low, high = engine_of(meter).required_calibration().frequency[[0, -1]].tolist()
            sweep = meter.sweep(start or low, stop or high, points or _POINTS, averages=averages or 1, progress=bar)
    target = daq.distance(sweep.select(load or None), empty, velocity_factor, reflection_phase, cutoff=cutoff)
    if json:
        print_json({"version": 1, **asdict(target)})
    else:
        print(distance_text(target))
    raise Exit(1 if math.isnan(target.distance) else 0)


def _stated(value: float, uncertainty: float, unit: str = "") -> str:
    places = min(decimals(uncertainty, 6), 6)
    return "" if math.isnan(value) else f"{value:z.{places}f} ± {max(uncertainty, 10**-places):.{places}f}{unit}"


def _print_faults(found: "Faults") -> None:
    if not found:
        print(f"No fault of {found.smallest:g} or more stands out from the noise and the calibration's errors.")
    else:
        worst = max(found, key=lambda fault: fault.size)
        print(f"{len(found)} fault{'s' * (len(found) > 1)}; the largest at {worst.distance:z.3f} m: {worst.kind}")
        rows = [["Distance", "|Γ| there", "Return loss", "Kind", "Impedance"]]
        for fault in found:
            sizes = _stated(fault.size, fault.u_size), f"{-20 * math.log10(fault.size):z.1f} dB"
            ohms = _stated(fault.impedance, fault.u_impedance, " Ω")
            if found.cutoff:
                ohms = _stated(fault.impedance / found.z0, fault.u_impedance / found.z0, " times the guide's")
            rows.append([_stated(fault.distance, fault.u_distance, " m"), *sizes, fault.kind, ohms])
        print_table(rows)
    medium = f"cut-off {with_prefix(found.cutoff, 'Hz')}" if found.cutoff else f"{found.z0:g} Ω"
    print(
        f"Resolution {found.resolution:.3g} m, range {found.unambiguous_range:.4g} m; velocity factor "
        f"{found.velocity_factor:g}, {medium}"
        + (", no loss allowed for" if found.loss is None else f", mean loss {found.loss:.3g} dB/m")
    )
    if found and found.velocity_factor == 1 and not found.cutoff:
        print("Distances are as in air. Give the cable's --velocity-factor, like 0.66.")
    if any(fault.kind == "cannot tell" for fault in found):
        print("The kind is in the phase, carried on to 0 Hz. A wider band, or one that starts lower, tells it better.")


def faults(
    file: Annotated[str, Argument(metavar="RESULTS", help="Touchstone, or a CSV of ours or an analyser's.")],
    velocity_factor: Annotated[float, o.value("V", "Of the cable, like 0.66.")] = 1.0,
    loss: o.Loss = None,
    cutoff: o.Cutoff = None,
    smallest: Annotated[float, o.value("GAMMA", "List faults from this |Γ|.")] = 0.01,
    load: o.Load = None,
    output: Annotated[str | None, o.output("Save the table as .csv.")] = None,
    plot: Annotated[str | None, o.file("Draw them: a .png, .svg or .pdf file.")] = None,
    json: o.Json = False,
) -> None:
    """List the faults in a cable or a waveguide: where, how large, and of what kind."""
    from sixport_daq.files.answers import check_table_path
    from sixport_daq.results.sweep import NPortSweep

    check_table_path(output, "a table of faults")
    check_output_path(output, file)
    check_output_path(plot, file)
    check_plot_path(plot)
    with warnings_last():
        sweep = at_port_1(NPortSweep.read(file), file).select(load or None)
        found = daq.faults(sweep, velocity_factor, loss or None, cutoff=cutoff, smallest=smallest)
        if json:
            print_json({"version": 1, **found.summary()})
        else:
            _print_faults(found)
    for path, write in ((output, found.save), (plot, found.plot)):
        if path:
            write(path)
            tell(f"Saved {path}")
