"""The commands that make, check and show a calibration."""

import sys
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

from sixport_daq.cli import options as o
from sixport_daq.cli.console import print_json, print_table, progress_bar, resumable, tell
from sixport_daq.cli.measuring import at_frequency, open_bench, refuse_overwriting
from sixport_daq.core.errors import CalibrationRejected, InputError

if TYPE_CHECKING:
    from sixport_daq import Calibration, Kit, Reflectometer

KitFile = Annotated[str | None, Option("--kit", metavar="FILE", help="The standards' definitions.")]
Names = list[str] | None
_NO_KIT = "give the standards' definitions with --kit. `sixport init` writes an example."


def _one_source(bench: str | None, readings: str | None) -> None:
    if (bench is None) == (readings is None):
        raise InputError("give either --bench, to measure now, or --readings, to use recorded readings.")


def _has_operator(meter: "Reflectometer") -> bool:
    """A simulated bench connects its own standards, and only waits for someone who is at a terminal."""
    from sixport_daq.reflectometer import engine_of

    return engine_of(meter).handler is None or sys.stdin.isatty()


def _wait_for_device(name: str) -> None:
    from sixport_daq.drivers.manual import ask_on_console

    if sys.stdin.isatty():  # a script has connected it already
        ask_on_console(f"Connect {name!r}, then press Enter:")


def _from_file(
    path: str, kit: "Kit | None", detector: str | None, frequency: str | None, options: dict[str, Any]
) -> "Calibration":
    import zipfile

    import sixport_daq as daq
    from sixport_daq.calibration.stored.calibration import record_of

    if not zipfile.is_zipfile(path):
        readings = daq.read_readings(path)
        readings = readings if frequency is None else at_frequency(readings, frequency, path)
        if kit is None:
            raise InputError(_NO_KIT)
        return daq.calibrate(readings, kit, detector=detector, **options)
    earlier = daq.Calibration.load(path)
    stored = earlier.settings
    options["exclude"] = dict.fromkeys([*stored["exclude"], *options["exclude"]])
    options["assume_c_zero"] |= stored["assume_c_zero"]
    options["strict"] |= stored.get("strict", False)
    if not (options["refresh"] or options["laws_from"]):
        parent = record_of(earlier).parent
        options["refresh" if stored["refresh"] else "laws_from"] = parent and daq.Calibration(parent)
    return daq.calibrate(earlier.readings, kit or earlier.kit, detector=detector or stored["detector"], **options)


def _from_bench(meter: "Reflectometer", kit: "Kit | None", options: dict[str, Any]) -> "Calibration":
    from sixport_daq.loop import routine
    from sixport_daq.loop.benches import simulated_kit
    from sixport_daq.reflectometer import engine_of

    if kit is None and engine_of(meter).handler is None:
        raise InputError(_NO_KIT)
    attended = _has_operator(meter)
    with resumable(options["record"]), progress_bar("", meter.generator) as bar:

        def connect(name: str) -> object:
            bar.hide()
            bar.label = name
            if attended:
                return routine.connect_by_hand(name)
            tell(f"Measuring {name!r}")
            return None

        on_doubt = bar.around(routine.settle_by_hand if attended else routine.only_warn)
        try:
            return meter.calibrate(kit or simulated_kit(), connect=connect, on_doubt=on_doubt, progress=bar, **options)
        except CalibrationRejected as rejected:
            raise CalibrationRejected(
                f"{rejected}\nThe readings are kept in {options['record']}. With --resume none is taken twice; "
                "add --redo NAME to measure a standard again."
            ) from rejected


def calibrate(
    output: Annotated[str, Option("--output", "-o", metavar="FILE", help="The calibration to write.")],
    bench: o.MaybeBench = None,
    readings: Annotated[str | None, Option(metavar="FILE", help="Fit these readings, or refit a calibration.")] = None,
    kit: KitFile = None,
    start: o.Start = None,
    stop: o.Stop = None,
    points: o.Points = 41,
    log: o.Log = False,
    frequency: o.Listed = None,
    level: Annotated[
        Names, Option(metavar="DBM", help="One level to read at, in place of the usual. Repeatable.")
    ] = None,
    averages: Annotated[int, Option(metavar="N", help="Readings for each standard, frequency and level.")] = 1,
    junction: Annotated[str | None, Option(metavar="FILE", help="Take A-H from this TOML file: no standards.")] = None,
    strict: Annotated[bool, Option("--strict", help="Reject a bench that is rougher than the kit says.")] = False,
    detector: Annotated[str | None, Option(metavar="diode|log|power", help="For readings that do not say.")] = None,
    exclude: Annotated[Names, Option(metavar="NAME", help="Leave this standard out. Repeatable.")] = None,
    assume_c_zero: Annotated[
        bool, Option("--assume-c-zero", help="D4 does not see the DUT: four standards do.")
    ] = False,
    laws_from: Annotated[str | None, Option(metavar="FILE", help="Reuse this calibration's detector laws.")] = None,
    refresh: Annotated[str | None, Option(metavar="FILE", help="Update this one from short, open and load.")] = None,
    resume: o.Resume = False,
    redo: Annotated[Names, Option(metavar="NAME", help="With --resume, measure this one again. Repeatable.")] = None,
) -> None:
    """Fit the junction and the detector laws from known loads.

    With --bench it says what to connect, and raw readings go to OUTPUT.readings.csv as they are taken.
    """
    import zipfile

    import sixport_daq as daq
    from sixport_daq.core.units import format_span
    from sixport_daq.files.storage import check_writable
    from sixport_daq.summaries.calibration import fit_summary, standards

    if junction is None:
        _one_source(bench, readings)
    refuse_overwriting(
        output, bench, kit, junction, readings if readings and not zipfile.is_zipfile(readings) else None
    )
    check_writable(output)
    options: dict[str, Any] = {"exclude": exclude or (), "assume_c_zero": assume_c_zero, "strict": strict}
    options |= {
        key: path and daq.Calibration.load(path) for key, path in (("laws_from", laws_from), ("refresh", refresh))
    }
    definitions = daq.Kit.load(kit) if kit else options["refresh"] and options["refresh"].kit
    if redo and not resume:
        raise InputError("--redo measures part of an earlier run again. Add --resume.")
    if bench is None and (start or stop or len(frequency or ()) > 1 or level or resume or averages != 1):
        raise InputError(
            "frequencies, levels, --averages and --resume go with --bench. Recorded readings have their own."
        )
    if junction is not None:
        if bench or readings or frequency:
            raise InputError("--junction takes no readings, and its frequency stands in its file. Drop the others.")
        result = daq.calibrate(None, definitions, junction=junction, detector=detector, **options)
    elif bench is None:
        result = _from_file(str(readings), definitions, detector, frequency[0] if frequency else None, options)
    else:
        options |= {
            "start": start,
            "stop": stop,
            "points": points,
            "log": log,
            "frequencies": frequency,
            "levels": level,
            "averages": averages,
        }
        options |= {"record": f"{output}.readings.csv", "resume": resume, "redo": redo or ()}
        with open_bench(bench, None, None) as meter:
            if detector not in (None, meter.detectors.law):
                raise InputError(
                    f"--detector is {detector}, but {bench} says law = {meter.detectors.law!r}. Change it there."
                )
            result = _from_bench(meter, definitions, options)
    result.save(output)
    print(f"Calibrated {format_span(*result.frequency[[0, -1]])} with {len(result.standards)} standards")
    print(fit_summary(result))
    if any(result.kit.standards[name].kind == "unknown" for name in result.standards):
        found = standards(result, len(result.frequency) // 2)
        print_table([found.header, *found.rows])
    for note in result.notes:
        tell(f"note: {note}")
    tell(f"Saved {output}")


def verify(
    device: Annotated[str, Argument(metavar="DEVICE", help="A kit entry that was not in the fit, or a .s1p file.")],
    cal: o.Cal = None,
    bench: o.MaybeBench = None,
    readings: Annotated[str | None, Option(metavar="FILE", help="Use these readings of the device.")] = None,
    kit: KitFile = None,
    uncertainty: Annotated[float | None, Option(metavar="U", help="Of the device's own Re Γ and Im Γ.")] = None,
    between: Annotated[bool, Option("--between", help="Also measure midway between its frequencies.")] = False,
    json: o.Json = False,
) -> None:
    """Check a calibration against a known device."""
    import numpy as np

    import sixport_daq as daq
    from sixport_daq.core.units import format_bands, format_frequency
    from sixport_daq.results.verification import KnownDevice

    _one_source(bench, readings)
    definitions = daq.Kit.load(kit) if kit else None
    if bench is not None:
        with open_bench(bench, cal, None) as meter, progress_bar(device, meter.generator) as bar:
            result = meter.verify(
                device,
                kit=definitions,
                uncertainty=uncertainty,
                between=between,
                connect=_wait_for_device,
                progress=bar,
            )
    elif between:
        raise InputError("--between goes with --bench. Recorded readings are judged at their own frequencies.")
    elif cal is None:
        raise InputError("give the calibration to verify with --cal.")
    else:
        calibration = daq.Calibration.load(cal)
        known = KnownDevice.find(device, calibration, definitions, uncertainty)
        measured = daq.solve(daq.read_readings(str(readings)), calibration)
        result = known.judge(measured if len(set(measured.load)) == 1 else measured.select(device))
    sweep, error = result.sweep, np.nan_to_num(result.normalised_error, nan=np.inf)
    if json:
        report = {"version": 1, "passed": result.passed, "limit": result.limit, "frequency": sweep.frequency}
        print_json(report | {"normalised_error": error, "flags": sweep.flags})
    else:
        print(f"{'PASS' if result else 'FAIL'}: the largest normalised error is {error.max():.2f}", end=" ")
        print(
            f"at {format_frequency(sweep.frequency[error.argmax()])} (limit {result.limit:.2f} for {len(sweep)} points)"
        )
        print(f"The largest difference from {device!r} is {np.abs(sweep.gamma - result.expected).max():.4f}")
    if flags := sweep.summary()["flags"]:
        tell(f"Flagged ({', '.join(flags)}) at {format_bands(sweep.frequency, sweep.flag_bits != 0)}")
    if not result:
        tell("Check the device's connection and definition. If they are right, calibrate again.")
    raise Exit(0 if result else 1)


def show(
    cal: Annotated[str, Argument(metavar="FILE", help="The calibration.")],
    frequency: Annotated[str | None, Option(metavar="FREQUENCY", help="Show the nearest one to this.")] = None,
    report: Annotated[str | None, Option(metavar="FILE", help="Also write an HTML report.")] = None,
) -> None:
    """Print a calibration's A-H, q-points, detector laws and notes."""
    import numpy as np

    from sixport_daq.calibration import Calibration
    from sixport_daq.calibration.stored.calibration import record_of
    from sixport_daq.core.arrays import nearest
    from sixport_daq.core.units import parse_frequency
    from sixport_daq.summaries.calibration import sections

    refuse_overwriting(report, cal)
    calibration, index = Calibration.load(cal), None
    if frequency:
        record_of(calibration).correction.check_covers(hertz := np.array([parse_frequency(frequency)]))
        index = int(nearest(calibration.frequency, hertz)[0])
    for section in sections(calibration, index):
        print(section.title)
        print_table([*filter(None, [section.header]), *section.rows])
        print()
    if report:
        from sixport_daq.plots.report import write_report

        write_report(calibration, report)
        tell(f"Saved {report}")
