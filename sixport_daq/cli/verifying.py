"""The commands that tell how good a calibration is: by a known device, by its own fit, and on a certificate."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context, Exit, Option

import sixport_daq as daq
from sixport_daq.cli import options as o
from sixport_daq.cli.console import print_json, print_table, progress_bar, tell
from sixport_daq.cli.inputs import (
    files,
    one_source,
    only_with_readings,
    open_bench,
    refuse_options,
    refuse_overwriting,
    sources,
)
from sixport_daq.core.errors import InputError
from sixport_daq.core.units import format_bands, parse_frequency

if TYPE_CHECKING:
    from sixport_daq.results.verification import Verification


def _wait_for_device(name: str) -> None:
    from sixport_daq.drivers.manual import ask_on_console, at_terminal

    if at_terminal():  # a script has connected it already
        ask_on_console(f"Connect {name!r}, then press Enter:")


def _report(result: "Verification", device: str, as_json: bool, verbose: bool) -> None:
    import numpy as np

    from sixport_daq.core.results import provisos
    from sixport_daq.results.verification import verification_text, verification_verdict

    sweep, error = result.sweep, np.nan_to_num(result.normalised_error, nan=np.inf)
    if as_json:
        report = {"version": 1, "passed": result.passed, "limit": result.limit, "frequency": sweep.frequency}
        print_json(report | {"normalised_error": error, "flags": sweep.flags})
    else:
        lines = [verification_verdict(result, device), *[verification_text(result, device)] * verbose]
        print("\n".join(lines + provisos(sweep)), flush=True)
    if flags := sweep.summary()["flags"]:
        tell(f"Flagged ({', '.join(flags)}) at {format_bands(sweep.frequency, sweep.flag_bits != 0)}")


def verify(
    context: Context,
    devices: Annotated[
        list[str],
        Argument(
            metavar="DEVICE...",
            help="A kit entry that was not in the fit, a resistor like 100ohm, or a Touchstone file. "
            "Or logs that are named after such devices, like 100ohm.txt.",
        ),
    ],
    cal: o.Cal = None,
    bench: o.MaybeBench = None,
    readings: Annotated[list[str] | None, o.file("Readings of the device. Repeatable.")] = None,
    frequency: o.Stated = None,
    channels: o.Channels = None,
    unit: o.Unit = None,
    kit: o.KitFile = None,
    uncertainty: Annotated[float | None, o.value("U", "Of the device's own Re Γ and Im Γ.")] = None,
    between: Annotated[bool, Option("--between", help="Also measure midway between its frequencies.")] = False,
    output: Annotated[str | None, o.output("Save a certificate, as .html or .json.")] = None,
    operator: o.Operator = None,
    temperature: o.Room = None,
    json: o.Json = False,
    verbose: o.Verbose = False,
) -> None:
    """Check a calibration against a known device."""
    from sixport_daq.calibration.known.identity import conditions
    from sixport_daq.files.sources import standard_of, stem_of
    from sixport_daq.records.certificate import certificate, check_certificate_path
    from sixport_daq.reflectometer import engine_of
    from sixport_daq.results.solving import read_with
    from sixport_daq.results.verification import KnownDevice, after_failure

    own_logs = bench is None and not readings and all(stem_of(one) != Path(one).name for one in devices)
    if not own_logs:
        one_source(bench, readings)
        only_with_readings(readings, frequency=frequency, channels=channels, unit=unit)
        if readings and len(devices) > 1:
            raise InputError(
                "--readings are those of one device. Give one, or logs named like 100ohm.txt in their place."
            )
    used = [one for one in (cal, kit, bench, *files([*devices, *(readings or ())])) if one and Path(one).is_file()]
    stated = conditions(operator, temperature)
    if output:
        refuse_overwriting(output, *used)
        check_certificate_path(output)
    else:
        refuse_options("goes on a certificate, and there is no -o", operator=operator, temperature=temperature)
    results = []
    definitions = daq.Kit.load(kit) if kit else None
    if bench is not None:
        with open_bench(bench, cal) as meter:
            options: dict[str, Any] = {"kit": definitions, "uncertainty": uncertainty, "between": between}
            for device in devices:
                with progress_bar(device, meter.generator, meter.switch) as bar:
                    results.append((device, meter.verify(device, connect=_wait_for_device, progress=bar, **options)))
            calibration = engine_of(meter).required_calibration()
    elif between:
        raise InputError("--between goes with --bench. Recorded readings are judged at their own frequencies.")
    elif cal is None:
        raise InputError("give the calibration to verify with --cal.")
    else:
        calibration = daq.Calibration.load(cal)
        names = (definitions or calibration.kit).standards
        for one in devices:
            device = (standard_of(one, names) or stem_of(one)) if own_logs else one
            known = KnownDevice.find(device, calibration, definitions, uncertainty)
            logs = [(None, one)] if own_logs else sources(readings or ())
            measured = daq.solve(read_with(calibration, logs, channels, unit, frequency, one_load=True), calibration)
            results.append((device, known.judge(measured if len(set(measured.load)) == 1 else measured.select(device))))
    for device, result in sorted(results, key=lambda pair: bool(pair[1])):
        _report(result, device, json, o.wants_more(context, verbose))
    if not (passed := all(result for _, result in results)):
        tell(after_failure([result for _, result in results], calibration))
    if output:
        certificate(*(result for _, result in results), inputs=used, **stated).save(output)
        tell(f"Saved {output}")
    raise Exit(0 if passed else 1)


def report(
    parts: Annotated[
        list[str],
        Argument(
            metavar="FILE...", help="Any of: a calibration, what `verify -o` saved of it, and one device's results."
        ),
    ],
    output: Annotated[str, o.output("The certificate, as .html or .json.")],
    limits: o.LimitsFile = None,
    load: o.Load = None,
    level: Annotated[str | None, o.value("DBM", "Only the results at this level.")] = None,
    serial: Annotated[str | None, o.value("TEXT", "The device's serial number.")] = None,
    operator: o.Operator = None,
    temperature: o.Room = None,
) -> None:
    """Write a certificate of a calibration, a verification or a device."""
    from sixport_daq.records.certificate import certificate, check_certificate_path

    refuse_overwriting(output, *parts, limits)
    check_certificate_path(output)
    result = certificate(
        *parts, limits=limits, load=load, level=level, serial=serial, operator=operator, temperature=temperature
    )
    result.save(output)
    print("\n".join([result.verdict, *["The bench is simulated."] * result.simulated, *result.cautions]), flush=True)
    tell(f"Saved {output}")
    raise Exit(1 if result.passed is False else 0)


def show(
    cal: Annotated[str, Argument(metavar="FILE", help="The calibration.")],
    frequency: Annotated[str | None, o.frequency("Show the nearest one to this.")] = None,
    report: Annotated[str | None, o.file("Also write an HTML report.")] = None,
    json: o.Json = False,
) -> None:
    """Print a calibration's verdict, junction, detector laws and notes."""
    import numpy as np

    from sixport_daq.calibration.stored.assessment import assess
    from sixport_daq.calibration.stored.calibration import record_of
    from sixport_daq.core.arrays import nearest
    from sixport_daq.summaries.calibration import calibration_fields, sections

    refuse_overwriting(report, cal)
    calibration, index = daq.Calibration.load(cal), None
    if frequency:
        record_of(calibration).correction.check_covers(hertz := np.array([parse_frequency(frequency)]))
        index = int(nearest(calibration.frequency, hertz)[0])
    if json:
        print_json({"version": 1, "file": cal, **calibration_fields(calibration, index)})
    else:
        print("\n".join(assess(record_of(calibration)).lines), end="\n\n")
    for section in () if json else sections(calibration, index):
        print(section.title)
        print_table([*filter(None, [section.header]), *section.rows])
        print()
    if report:
        from sixport_daq.plots.calibration import write_report

        write_report(calibration, report)
        tell(f"Saved {report}")
