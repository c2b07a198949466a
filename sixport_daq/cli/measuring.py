"""The commands that give Γ, or a two-port's S-parameters."""

import re
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context, Exit, Option

import sixport_daq as daq
from sixport_daq.cli import options as o
from sixport_daq.cli.console import print_json, progress_bar, resumable, tell
from sixport_daq.cli.inputs import check_output_path, files, open_bench, refuse_overwriting, sources
from sixport_daq.cli.resonators import Parameter, log_resonance
from sixport_daq.cli.resuming import recording_for
from sixport_daq.core.digits import span_text
from sixport_daq.core.errors import InputError
from sixport_daq.core.units import parse_duration

if TYPE_CHECKING:
    from sixport_daq.loop.engine import Engine
    from sixport_daq.loop.plan import Segment
    from sixport_daq.loop.series import Recalibration

_INTERVALS = {"return_loss": "return loss {} dB", "insertion_loss": "insertion loss {} dB", "vswr": "VSWR {}"}
_INTERVALS |= {"phase": "phase {}°", "resistance": "R {} Ω", "reactance": "X {} Ω"}
HoldIncident = Annotated[str | None, o.value("DBM", "Correct the generator so that this power reaches the device.")]
HoldAbsorbed = Annotated[str | None, o.value("DBM", "Correct the generator so that the device absorbs this power.")]
Levels = Annotated[
    list[str] | None, o.value("DBM", "The generator's level. Repeatable, or START:STOP:POINTS; several are kept apart.")
]


def check_csv_path(output: str | None, rule: str, *inputs: str | None) -> None:
    check_output_path(output, *inputs)
    if output and Path(output).suffix.lower() != ".csv":
        raise InputError(f"{output}: {rule}. End the name in that.")


def _segment(text: str) -> "Segment":
    parts = text.split(":")
    if len(parts) != 3 or not parts[2].strip().isdecimal():
        raise InputError(f"cannot read the segment {text!r}. Write START:STOP:POINTS, like 2.4GHz:2.5GHz:51.")
    return parts[0], parts[1], int(parts[2])


def _check_file_names(duts: list[str]) -> None:
    for name in duts:
        if re.search(r'[<>:"/\\|?*]', name) or [other.casefold() for other in duts].count(name.casefold()) > 1:
            raise InputError(
                f"the DUT {name!r} cannot give its name to a file of its own. Rename it in the bench file."
            )


def _recalibrate(engine: "Engine", schedule: "Recalibration", output: str | None, resumed: bool) -> None:
    """A new calibration is saved beside the first result that it gives, and a resumed sweep goes on with that one."""
    before, path = schedule.calibration, f"{output}.cal"
    if resumed:
        if schedule.wanted and Path(path).exists():
            schedule.calibration = daq.Calibration.load(path)
        engine.use(schedule.calibration)
    elif schedule.run_due() is not before and output:
        schedule.calibration.save(path)
        tell(f"Saved {path}")


def measure(
    bench: o.Bench,
    frequency: o.Frequency = None,
    cal: o.Cal = None,
    level: o.Level = None,
    hold_incident: HoldIncident = None,
    hold_absorbed: HoldAbsorbed = None,
    averages: o.Averages = 1,
    target_uncertainty: o.Target = None,
    json: o.Json = False,
) -> None:
    """Measure Γ, or a two-port's S, at one frequency."""
    from sixport_daq.core.media import nominal_ohms
    from sixport_daq.core.results import PARAMETERS
    from sixport_daq.summaries.sweep import as_fields

    with open_bench(bench, cal, level) as meter:
        point = meter.measure(
            frequency,
            averages=averages,
            target_uncertainty=target_uncertainty,
            hold_incident=hold_incident,
            hold_absorbed=hold_absorbed,
        )
    fields = as_fields(point)
    if json:
        print_json({"version": 1, "z0": point.z0, **fields})
        return
    print(point)
    for label, one in ({"": fields} if point.ports == 1 else {f"{key}: ": fields[key] for key in PARAMETERS}).items():
        limits = one["intervals"]
        spans = (words.format(span_text(limits[key])) for key, words in _INTERVALS.items() if key in limits)
        print(f"{label}95 %:", ", ".join(spans))
        print(f"{label}Uncertainty from:", ", ".join(f"{part} {size:.2g}" for part, size in one["budget"].items()))
    if point.cutoff:
        print(nominal_ohms(point.z0))


def sweep(
    context: Context,
    bench: o.Bench,
    cal: o.Cal = None,
    start: o.Start = None,
    stop: o.Stop = None,
    points: o.Points = 201,
    log: o.Log = False,
    frequency: o.Listed = None,
    segment: Annotated[list[str] | None, Option(metavar="START:STOP:POINTS", help="One segment. Repeatable.")] = None,
    output: o.Results = None,
    name: Annotated[str, Option(metavar="TEXT", help="What the results call the DUT.")] = "dut",
    level: Levels = None,
    hold_incident: HoldIncident = None,
    hold_absorbed: HoldAbsorbed = None,
    averages: o.Averages = 1,
    target_uncertainty: o.Target = None,
    limits: o.LimitsFile = None,
    repeat: Annotated[int, Option(min=1, metavar="N", help="Sweep this often, into numbered files.")] = 1,
    interval: Annotated[str, Option(metavar="TIME", help="From the start of one sweep to the next, like 5min.")] = "0",
    dut: Annotated[
        list[str] | None, Option(metavar="NAME[=CAL]", help="A DUT on the switch, and its calibration. Repeatable.")
    ] = None,
    calibrate_every: Annotated[str | None, Option(metavar="TIME", help="Calibrate on the switch this often.")] = None,
    refresh_every: Annotated[str | None, Option(metavar="TIME", help="Refresh on the switch this often.")] = None,
    verify_every: Annotated[str | None, Option(metavar="TIME", help="Verify on the switch this often.")] = None,
    resume: o.Resume = False,
    port_extension: o.Extension = None,
    cutoff: o.Cutoff = None,
    deembed: o.Deembed = None,
    z0: o.Z0 = None,
    json: o.Json = False,
) -> None:
    """Measure Γ over frequency, or over level too.

    A start or stop that is left out is the calibration's. Raw readings go to OUTPUT.readings.csv as they are taken.
    """
    from sixport_daq.calibration.stored.calibration import record_of
    from sixport_daq.cli.output import Adjustment, check_output, fixtures, write_output
    from sixport_daq.files.recording import is_finished
    from sixport_daq.loop.levels import Hold, level_steps
    from sixport_daq.loop.plan import calibrated_band, frequency_grid
    from sixport_daq.loop.series import Intervals, Series, calibrations_of
    from sixport_daq.reflectometer import engine_of
    from sixport_daq.results.limits import Limits, mask_of

    check_output_path(output, bench, cal, limits, *fixtures(deembed))
    mask, adjust = Limits.load(limits) if limits else None, Adjustment(port_extension, deembed, z0, cutoff=cutoff)
    seconds, segments, passed = parse_duration(interval), [_segment(text) for text in segment or ()], True
    intervals = Intervals.of(calibrate_every, refresh_every, verify_every)
    if dut and name != "dut":
        raise InputError("--dut names the results already. Leave --name out.")
    given = (start and stop) or (not (start or stop) and (frequency or segments))
    grid = frequency_grid(start, stop, points, log, frequency, segments) if given else None
    one_level = level[0] if level and len(level) == 1 and ":" not in level[0] else None
    levels, hold = level_steps(None if one_level else level or None), Hold.of(hold_incident, hold_absorbed)
    with open_bench(bench, cal, one_level) as meter:
        engine = engine_of(meter)
        engine.rig.check([], levels)  # a calibration may come first, with RF on
        calibrations = calibrations_of(engine, [text.partition("=")[::2] for text in dut or ()], name)
        if grid is None:
            low, high = calibrated_band(engine.rig, calibrations.values())
            grid = frequency_grid(start or low, stop or high, points, log, frequency, segments)
        dual = any(record_of(one).dual for one in calibrations.values())
        check_output(output, mask, dual, levels=max(len(levels), 1))
        if hold:
            for calibration in calibrations.values():
                hold.check(engine.rig, calibration)
        adjust.try_on(grid, dual, max(one.cutoff for one in calibrations.values()))
        if mask:
            mask_of(mask).check_covered(grid)
        series, several = Series(engine, calibrations, grid, intervals, tell), len(calibrations) > 1

        def path_of(load: str, number: int) -> str | None:
            tail = f"-{load}" * several + f"-{number:04}" * (repeat > 1)
            return output and str(Path(output).with_stem(Path(output).stem + tail))

        def is_done(number: int) -> bool:
            return resume and all(is_finished(f"{path_of(load, number)}.readings.csv") for load in calibrations)

        if output and several:
            _check_file_names(list(calibrations))
        header = True
        for number in series.rounds(repeat, seconds, is_done):
            for load, schedule in series.recalibrations.items():
                path = path_of(load, number)
                record = recording_for(context, path) if path else None
                _recalibrate(engine, schedule, path, resumed=bool(resume and record and Path(record).exists()))
                with resumable(record), progress_bar(load, meter.generator, meter.switch) as bar:
                    result = meter.sweep(
                        frequencies=grid,
                        averages=averages,
                        target_uncertainty=target_uncertainty,
                        name=load,
                        record=record,
                        resume=resume,
                        progress=bar,
                        levels=levels or None,
                        hold_incident=hold_incident,
                        hold_absorbed=hold_absorbed,
                    )
                if several:
                    tell(f"{load}:")
                passed &= write_output(adjust(result), path, mask, json, header)
                header = False
    raise Exit(0 if passed else 1)


def monitor(
    bench: o.Bench,
    frequency: o.Frequency = None,
    cal: o.Cal = None,
    output: Annotated[str | None, o.output("A .csv file; else it is printed.")] = None,
    interval: Annotated[str, Option(metavar="TIME", help="Between samples; 0 is as fast as possible.")] = "0.1s",
    count: Annotated[int | None, Option(metavar="N", help="Stop after this many samples.")] = None,
    duration: Annotated[str | None, Option(metavar="TIME", help="Stop after this time, like 10min.")] = None,
    displacement: Annotated[bool, Option("--displacement", help="Add how far a reflecting target has moved.")] = False,
    fixed_reflection: o.FixedReflection = None,
    level: o.Level = None,
    averages: o.Averages = 1,
    resonance: Annotated[
        bool, Option("--resonance", help="Track the strongest from --start to --stop, or that nearest FREQUENCY.")
    ] = False,
    start: o.Start = None,
    stop: o.Stop = None,
    points: Annotated[int | None, o.value("N", "Of the sweep that finds the resonance [201].")] = None,
    parameter: Parameter = None,
    json: o.Json = False,
) -> None:
    """Log Γ at one frequency, or a resonance, against time until Ctrl-C."""
    from sixport_daq.files.monitor_log import MonitorLog
    from sixport_daq.signals.radar.turns import fixed_reflection_of
    from sixport_daq.summaries.sweep import as_fields

    if resonance and (displacement or fixed_reflection):
        raise InputError("--displacement and --fixed-reflection are for one frequency. Leave them or --resonance out.")
    if not resonance and any(option is not None for option in (start, stop, points, parameter)):
        raise InputError("--start, --stop, --points and --parameter are for tracking a resonance. Add --resonance.")
    fixed = fixed_reflection_of(fixed_reflection) or 0
    check_csv_path(output, "a log over time is saved as .csv", bench, cal)
    pace: dict[str, Any] = {"interval": interval, "count": count, "duration": duration, "averages": averages}
    with open_bench(bench, cal, level) as meter, ExitStack() as stack:
        metadata = meter.snapshot() | {"settings": {"level": meter.level, "averages": averages}}
        if resonance:
            which, steps = (parameter or "S11").upper(), 201 if points is None else points
            readings = meter.monitor_resonance(start, stop, steps, near=frequency, parameter=which, **pace)
            log_resonance(readings, output, metadata | {"parameter": which}, json)
        else:
            log = stack.enter_context(closing(MonitorLog(output, metadata, displacement)))
            for sample in meter.monitor(frequency, fixed_reflection=fixed, **pace):
                if output or not json:
                    log.add(sample)
                if json:
                    more = ["elapsed", "unwrapped_phase", *(["displacement"] if displacement else [])]
                    print_json({"version": 1, **as_fields(sample), **{key: getattr(sample, key) for key in more}})
    if output:
        tell(f"Saved {output}")


def solve(
    readings: Annotated[
        list[str], Argument(metavar="READINGS...", help="Tables, workbooks or logs: FILE, NAME=FILE or FOLDER.")
    ],
    cal: Annotated[str, Option(metavar="FILE", help="The calibration.")],
    output: o.Results = None,
    frequency: o.Stated = None,
    channels: o.Channels = None,
    unit: o.Unit = None,
    load: o.Load = None,
    by_level: Annotated[bool, Option("--by-level", help="Keep a device's levels apart, each with its power.")] = False,
    level: Annotated[str | None, Option(metavar="DBM", help="Only the readings at this level, like -10dBm.")] = None,
    limits: o.LimitsFile = None,
    port_extension: o.Extension = None,
    cutoff: o.Cutoff = None,
    deembed: o.Deembed = None,
    z0: o.Z0 = None,
    json: o.Json = False,
) -> None:
    """Turn recorded readings into Γ, or a two-port's S-parameters."""
    from sixport_daq.calibration.stored.calibration import record_of
    from sixport_daq.cli.output import Adjustment, check_output, fixtures, write_output
    from sixport_daq.files.sources import LEFT_OUT
    from sixport_daq.results.solving import read_with

    refuse_overwriting(output, *files(readings), cal, limits, *fixtures(deembed))
    mask, calibration = daq.Limits.load(limits) if limits else None, daq.Calibration.load(cal)
    check_output(output, mask, record_of(calibration).dual)
    taken = read_with(calibration, sources(readings), channels, unit, frequency)
    if left_out := taken.metadata.get(LEFT_OUT):
        tell(f"Left out: {', '.join(left_out)}")
    solved = daq.solve(taken, calibration, by_level=by_level or level is not None)
    result = Adjustment(port_extension, deembed, z0, load, level, cutoff)(solved)
    if mask:
        mask.check(result)  # it may refuse, and must do so before the output is replaced
    raise Exit(0 if write_output(result, output, mask, json) else 1)
