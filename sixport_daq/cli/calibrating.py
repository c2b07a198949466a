"""The command that makes a calibration."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any, NoReturn

from typer import Context, Option

import sixport_daq as daq
from sixport_daq.cli import inputs
from sixport_daq.cli import options as o
from sixport_daq.cli.console import print_json, print_table, progress_bar, resumable, tell, warnings_last
from sixport_daq.cli.resuming import recording_for
from sixport_daq.core.by_port import by_port
from sixport_daq.core.errors import CalibrationRejected, InputError, SixportError
from sixport_daq.core.notes import Note, NoteKind
from sixport_daq.core.units import format_span

if TYPE_CHECKING:
    from sixport_daq.files.recording import Destination

Names = list[str] | None
Averages = Annotated[int, o.value("N", "Readings for each standard, frequency and level.")]
Redo = Annotated[Names, o.value("NAME", "With --resume, measure this one again. Repeatable.")]
_BY_PORT = "Two ports: both, or 1=A,2=B."
_REDO_ALONE = "--redo measures part of an earlier run again. Add --resume."


def _no_kit() -> NoReturn:
    raise InputError("give the standards with --kit: a built-in kit such as drawer, or a file from `sixport init`.")


def _has_operator(meter: "daq.Reflectometer") -> bool:
    """A simulated bench connects its own standards, and only waits for someone who is at a terminal."""
    from sixport_daq.drivers.manual import at_terminal
    from sixport_daq.reflectometer import engine_of

    return engine_of(meter).handler is None or at_terminal()


def _refitted(path: str, kit: "daq.Kit | None", detector: str | None, options: dict[str, Any]) -> "daq.Calibration":
    from sixport_daq.calibration.stored.calibration import record_of

    earlier = daq.Calibration.load(path)
    stored = earlier.settings
    options["exclude"] = dict.fromkeys([*stored["exclude"], *options["exclude"]])
    options["assume_c_zero"] |= stored["assume_c_zero"]
    options["strict"] |= stored.get("strict", False)
    options |= {key: stored.get(key) for key in ("operator", "temperature") if options[key] is None}
    if not (options["refresh"] or options["laws_from"]):
        parent = record_of(earlier).parent
        options["refresh" if stored["refresh"] else "laws_from"] = parent and daq.Calibration(parent)
    given = record_of(earlier).given
    if not (options["junction"] or options["refresh"]):
        options["junction"] = given.junction
    if not (options["curves"] or options["refresh"] or options["laws_from"]):
        options["curves"] = given.curves
    if not len(earlier.readings):
        options["frequencies"] = earlier.frequency
    return daq.calibrate(earlier.readings, kit or earlier.kit, detector=detector or stored["detector"], **options)


@contextmanager
def _routine(meter: "daq.Reflectometer", record: "Destination", by_hand: bool) -> Iterator[dict[str, Any]]:
    """The arguments with which a routine talks to the console."""
    from sixport_daq.loop import routine

    attended = by_hand and _has_operator(meter)
    with resumable(record), progress_bar("", meter.generator, meter.switch) as bar:

        def connect(name: str) -> object:
            bar.hide()
            bar.label = name
            if attended:
                return routine.connect_by_hand(name)
            tell(f"Measuring {name!r}")
            return None

        on_doubt = bar.around(routine.settle_by_hand if attended else routine.only_warn)
        try:
            yield {"connect": connect, "on_doubt": on_doubt, "progress": bar, "record": record}
        except CalibrationRejected as rejected:
            raise CalibrationRejected(
                f"{rejected}\nThe readings are kept in {record.path}. With --resume none is taken twice; "
                "add --redo NAME to measure a standard again.",
                rejected.suspects,
            ) from rejected


def _real_kit(meter: "daq.Reflectometer", kit: "daq.Kit | None") -> "daq.Kit":
    from sixport_daq.reflectometer import engine_of

    if kit is None and engine_of(meter).handler is None:
        _no_kit()
    return kit or engine_of(meter).own_kit()


def _tell_switched(meter: "daq.Reflectometer", kit: "daq.Kit", dut: str | None) -> bool:
    """Says which standards the switch connects. Returns whether some are left for the hand."""
    from sixport_daq.calibration.known.kit import names_to_fit
    from sixport_daq.loop.switchboard import hand_standards
    from sixport_daq.reflectometer import engine_of

    rig = engine_of(meter).rig
    board, names = rig.board, names_to_fit(kit, dual=bool(rig.feed))
    if switched := [name for name in names if name not in hand_standards(board, kit)]:
        tell(f"The switch connects {', '.join(switched)}")
    elif board and board.duts:
        tell(f"This is not the switch's kit. Connect it by hand, in the place of {dut or board.port!r}")
    return switched != names


@contextmanager
def _rejection_told(as_json: bool) -> Iterator[None]:
    """A rejection is a result, so a program that asked for JSON gets it too."""
    try:
        yield
    except CalibrationRejected as rejected:
        if as_json:
            print_json({"version": 1, "accepted": False, "message": str(rejected), "suspects": rejected.suspects})
        raise


def _report(result: "daq.Calibration", output: str, bench: str | None, as_json: bool, verbose: bool) -> None:
    from sixport_daq.calibration.stored.assessment import assess
    from sixport_daq.calibration.stored.calibration import fit_summary, record_of
    from sixport_daq.files.sources import LEFT_OUT, some_names
    from sixport_daq.summaries.calibration import calibration_fields, standards

    span = format_span(*result.frequency[[0, -1]])
    if as_json:
        print_json({"version": 1, "accepted": True, "file": output, **calibration_fields(result, file=output)})
    else:
        print("\n".join(assess(record_of(result), output, bench).lines), flush=True)
    if verbose and not as_json:
        print(f"Calibrated {span} with {len(result.standards)} standards\n{fit_summary(result)}", flush=True)
        if any(result.kit.standards[name].kind == "unknown" for name in result.standards):
            table = standards(result, len(result.frequency) // 2)
            print_table([table.header, *table.rows])
    for note in result.notes if verbose else ():
        tell(f"note: {note}")
    if left_out := result.readings.metadata.get(LEFT_OUT):
        tell(f"Left out: {', '.join(left_out) if verbose else some_names(left_out)}")
    unsure = any(Note.of(note).kind == NoteKind.PROBABLE_DETECTOR for note in result.notes)
    facts = f"{span}, {len(result.standards)} standards, {'probably ' * unsure}{result.settings['detector']} detectors"
    tell(f"Saved {output} ({facts}){'' if verbose else '. More: -v'}")


def calibrate(
    context: Context,
    output: Annotated[str, o.output("The calibration to write.")],
    bench: o.MaybeBench = None,
    readings: Annotated[
        Names, o.value("FOLDER|[NAME=]FILE", "Fit these readings (repeatable), or refit a calibration.")
    ] = None,
    channels: o.Channels = None,
    unit: o.Unit = None,
    kit: o.KitFile = None,
    start: o.Start = None,
    stop: o.Stop = None,
    points: o.Points = 41,
    log: o.Log = False,
    frequency: o.Listed = None,
    level: Annotated[Names, o.value("DBM", "A level or START:STOP:POINTS, in place of the usual. Repeatable.")] = None,
    averages: Averages = 1,
    dut: o.Dut = None,
    junction: Annotated[
        Names, o.value("FILE|DESIGN", f"An .s6p, a design, typed A-H, or .s2p pairs (repeatable). {_BY_PORT}")
    ] = None,
    ports: Annotated[str | None, o.value("TEXT", "What is on each port of the junction, in order.")] = None,
    curves: Annotated[str | None, o.file(f"A table of the detectors' curves. {_BY_PORT}")] = None,
    strict: Annotated[bool, Option("--strict", help="Reject more scatter than noise and kit explain.")] = False,
    detector: Annotated[str | None, o.value("diode|log|power", "Their kind [found from the readings].")] = None,
    exclude: Annotated[Names, o.value("NAME", "Leave this standard out. Repeatable.")] = None,
    assume_c_zero: Annotated[
        bool, Option("--assume-c-zero", help="D4 does not see the DUT: four standards do.")
    ] = False,
    laws_from: Annotated[str | None, o.file("Reuse this calibration's detector laws.")] = None,
    refresh: Annotated[str | None, o.file("Update this one from short, open and load (two ports: and a thru).")] = None,
    operator: o.Operator = None,
    temperature: o.Room = None,
    resume: o.Resume = False,
    redo: Redo = None,
    json: o.Json = False,
    verbose: o.Verbose = False,
) -> None:
    """Fit the junction and the detector laws from known loads.

    They may also come from --junction and --curves. With --bench it says what to connect, and raw readings
    go to OUTPUT.readings.csv as they are taken.
    """
    from sixport_daq.files.sources import LEFT_OUT
    from sixport_daq.loop.plan import frequency_grid
    from sixport_daq.results.solving import read_with

    alone = bool(junction) and bench is None and not readings
    if not alone:
        inputs.one_source(bench, readings)
    paths = inputs.files(readings or ())
    earlier = next(filter(inputs.is_calibration, paths), None)
    if earlier and len(paths) > 1:
        raise InputError(f"{earlier} is a calibration, and is refitted from its own readings. Give it alone.")
    inputs.only_with_readings(None if earlier else readings, channels=channels, unit=unit)
    given = [file for option in (junction, curves) for files in by_port(option or ()).values() for file in files]
    inputs.check_output_path(output, bench, kit, *given, *(() if earlier else paths))
    options: dict[str, Any] = {"exclude": exclude or (), "assume_c_zero": assume_c_zero, "strict": strict}
    options |= {"junction": junction or None, "ports": ports, "curves": curves}
    options |= {"operator": operator, "temperature": temperature}
    options["laws_from"], options["refresh"] = (path and daq.Calibration.load(path) for path in (laws_from, refresh))
    definitions = daq.Kit.load(kit) if kit else options["refresh"] and options["refresh"].kit
    if redo and not resume:
        raise InputError(_REDO_ALONE)
    if bench is None and (level or resume or averages != 1):
        raise InputError("levels, --averages and --resume go with --bench. Leave them out.")
    if bench is None and dut:
        raise InputError("--dut is a position of a switch, and goes with --bench. Leave it out.")
    if readings and (start or stop or len(frequency or ()) > 1):
        raise InputError("recorded readings have their own frequencies, or one --frequency. Leave the others out.")
    with _rejection_told(json), nullcontext() if bench else warnings_last():
        if alone:
            grid = frequency_grid(start, stop, points, log, frequency) if start or stop or frequency else None
            result = daq.calibrate(None, definitions, frequencies=grid, detector=detector, **options)
        elif earlier:
            result = _refitted(earlier, definitions, detector, options)
        elif bench is None:
            like, stated = options["refresh"] or options["laws_from"], frequency[0] if frequency else None
            named, any_order = inputs.sources(readings or ()), not (junction or curves or assume_c_zero)
            taken = read_with(like, named, channels, unit, stated, kit=definitions or _no_kit(), any_order=any_order)
            try:  # the reader has warned of positions, with the file's name
                result = daq.calibrate(replace(taken, position=None), definitions, detector=detector, **options)
            except SixportError:
                if left_out := taken.metadata.get(LEFT_OUT):  # a standard that is missed may be among them
                    tell(f"Left out, as no standard of the kit: {', '.join(left_out)}")
                raise
        else:
            options |= {"start": start, "stop": stop, "points": points, "log": log, "frequencies": frequency}
            options |= {"levels": level, "averages": averages, "dut": dut, "resume": resume, "redo": redo or ()}
            with inputs.open_bench(bench) as meter:
                if detector not in (None, meter.detectors.law):
                    raise InputError(
                        f"--detector is {detector}, but {bench} says law = {meter.detectors.law!r}. Change it there."
                    )
                real = _real_kit(meter, definitions)
                with _routine(meter, recording_for(context, output), _tell_switched(meter, real, dut)) as console:
                    result = meter.calibrate(real, **console, **options)
        result.save(output)
        _report(result, output, bench, json, o.wants_more(context, verbose))


def characterise(
    context: Context,
    bench: o.Bench,
    output: Annotated[str, o.output("The kit to write, as .toml.")],
    kit: Annotated[str | None, o.file("The real kit, which you connect by hand.")] = None,
    start: o.Start = None,
    stop: o.Stop = None,
    points: o.Points = 41,
    frequency: o.Listed = None,
    dut: o.Dut = None,
    verification: Annotated[Names, o.value("NAME", "Keep this standard to verify with [check]. Repeatable.")] = None,
    stored: Annotated[bool, Option("--stored", help="Read a LibreCAL's memory, and measure nothing.")] = False,
    averages: Averages = 1,
    resume: o.Resume = False,
    redo: Redo = None,
) -> None:
    """Measure a switch's standards against a real kit.

    They are saved as a kit, with which `calibrate` and `verify` need no hands.
    """
    from sixport_daq.loop.switch_kit import board_with_standards
    from sixport_daq.loop.switchboard import choose_port
    from sixport_daq.reflectometer import engine_of

    inputs.refuse_overwriting(output, bench, kit)
    if redo and not resume:
        raise InputError(_REDO_ALONE)
    real = daq.Kit.load(kit) if kit else None
    options: dict[str, Any] = {"frequencies": frequency, "dut": dut, "verification": verification}
    with inputs.open_bench(bench) as meter:
        board = board_with_standards(engine_of(meter).rig)
        if stored:
            tell("Reading the stored coefficients")
            result = meter.characterise(output, real, start, stop, stored=True, **options)
        else:
            real = _real_kit(meter, real)
            if place := choose_port(board, dut, None, "") or board.port:
                tell(f"The kit's standards go in the place of {place!r}. After them the switch's own are measured")
            options |= {"averages": averages, "resume": resume, "redo": redo or ()}
            with _routine(meter, recording_for(context, output), by_hand=True) as console:
                result = meter.characterise(output, real, start, stop, points, **console, **options)
    rows = [["standard", "position", "uncertainty", "use"]]
    for name, one in result.standards.items():
        uncertainty = "unknown Γ" if one.kind == "unknown" else f"{one.uncertainty:g}"
        rows.append([name, board.standards[name], uncertainty, "verify" if one.verification else "calibrate"])
    shared = f", shared uncertainty {result.shared_uncertainty:g}" * bool(result.shared_uncertainty)
    print(f"Kit {result.name!r}, repeatability {result.repeatability:g}{shared}")
    print_table(rows)
    tell(f"Saved {output}, and a Touchstone file beside it for each known standard")
