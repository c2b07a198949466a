"""The commands that work on a capture: `iq`, `pulses`, `radar` and `demodulate`."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import sixport_daq as daq
from sixport_daq.cli import options as o
from sixport_daq.cli.capturing import CaptureFile, CaptureOptions
from sixport_daq.cli.console import print_json, progress_bar, tell
from sixport_daq.cli.inputs import check_output_path, refuse_overwriting
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.units import parse, with_prefix
from sixport_daq.core.version import SOFTWARE

if TYPE_CHECKING:
    from sixport_daq.core.arrays import Array
    from sixport_daq.signals.receiver.receiver import Symbols

_LAWS = {
    "diode": "laws like a diode's",
    "log": "laws like a log amplifier's",
    "linear": "no curvature shows in their laws",
    "calibration": "as calibrated",
}


def _same_file(output: str | None, record: str | None) -> bool:
    return bool(output and record and Path(output).resolve() == Path(record).resolve())


def _check_plot_path(plot: str | None) -> None:
    if plot:
        from sixport_daq.plots.canvas import check_picture_path

        check_picture_path(plot)


def _counts_text(counts: dict[str, int]) -> str:
    return ", ".join(f"{count:,} {name}" for name, count in counts.items())


@contextmanager
def _iq_writer(
    output: str, rate: float, frequency: float | None, metadata: dict[str, Any]
) -> "Iterator[Callable[[Array, Array, Array], None]]":
    from sixport_daq.files.captures.sigmf import SigmfWriter
    from sixport_daq.files.captures.table import FORMAT, VERSION, SampleTable

    if Path(output).suffix.lower() == ".csv":
        stated = metadata | ({"frequency": frequency} if frequency else {})
        with SampleTable(output, FORMAT, stated, ["time (s)", "I", "Q"], VERSION) as table:
            yield lambda iq, flags, time: table.add([time, iq.real, iq.imag], flags)
    else:
        with SigmfWriter(output, rate, frequency, metadata) as recording:
            yield recording.add


@o.ungrouped
def iq(
    *,
    output: Annotated[str, o.output("A .sigmf-meta or .csv file.")],
    capture: CaptureFile = None,
    cal: o.Cal = None,
    frequency: Annotated[str | None, o.frequency("The oscillator's, unless the capture states it.")] = None,
    options: CaptureOptions,
) -> None:
    """Turn a capture into I and Q, for other radio tools."""
    from sixport_daq.core.capture import FlagTally, blocks_of
    from sixport_daq.files.captures.sigmf import SUFFIXES, pair_of
    from sixport_daq.results.solving import provenance
    from sixport_daq.signals.calibrated import calibrated_converter

    if (suffix := Path(output).suffix.lower()) not in (".csv", *SUFFIXES):
        raise InputError(f"{output}: I and Q are saved as .sigmf-meta or .csv. End the name in one of these.")
    for path in (paths := [output] if suffix == ".csv" else [*map(str, pair_of(output))]):
        check_output_path(path, capture, cal, options.bench)
    if _same_file(output, options.record):
        raise InputError(f"{output} cannot hold both the capture and its I and Q. Give --record another name.")
    samples, calibration = options.open(capture, frequency, cal)
    metadata = {"software": SOFTWARE} | {key: samples.metadata[key] for key in {"started"} & {*samples.metadata}}
    converter, hertz = None, samples.frequency
    if calibration:
        converter = calibrated_converter(calibration, None, samples)
        hertz, metadata["calibration"] = converter.frequency, provenance(calibration)["calibration"]
    elif samples.channels != 2:
        raise InputError(f"{samples.name}: the four detectors' readings need a calibration. Give it with --cal.")
    tally = FlagTally()
    with _iq_writer(paths[0], samples.rate, hertz, metadata) as add, progress_bar("Converting") as bar:
        for block in blocks_of(samples, bar):
            values, flags = converter.convert(block.values) if converter else (block.values @ [1, 1j], 0)
            add(values, bits := block.flags | flags, block.time)
            tally.add(bits, block.time)
    counts = _counts_text(dict(Counter(tally.summary()["flags"]).most_common())) or "none"
    print(f"{tally.total:,} samples, {samples.rate:.6g} a second. Flagged: {counts}", flush=True)
    tell(f"Saved {' and '.join(paths)}")


@o.ungrouped
def pulses(
    *,
    capture: CaptureFile = None,
    cal: o.Cal = None,
    frequency: Annotated[str | None, o.frequency("The source's, unless the capture states it.")] = None,
    output: Annotated[str | None, o.output("A .csv file for each pulse's Γ and power.")] = None,
    along: Annotated[str | None, o.file("A .csv file for those along the mean pulse.")] = None,
    plot: Annotated[str | None, o.file("Draw both: .png, .svg or .pdf.")] = None,
    options: CaptureOptions,
    json: o.Json = False,
) -> None:
    """Find Γ and power inside a source's pulses."""
    from sixport_daq.files.results import csv_text
    from sixport_daq.files.storage import atomic_write
    from sixport_daq.summaries.pulses import pulses_text

    for path in filter(None, (output, along)):
        if Path(path).suffix.lower() != ".csv":
            raise InputError(f"{path}: pulses are saved as .csv. End the name in that.")
        check_output_path(path, capture, cal, options.bench)
    if any(_same_file(*two) for two in combinations((output, along, options.record), 2)):
        raise InputError("--output, --along and --record each need a file of their own. Choose other names.")
    _check_plot_path(plot)
    if capture and not cal:
        raise InputError(f"{capture}: Γ and power need a calibration. Give it with --cal.")
    samples, calibration = options.open(capture, frequency, cal, pulsed=True)
    if calibration is None:
        raise InputError("Γ and power need a calibration. Give it with --cal.")
    with progress_bar("Solving the pulses") as bar:
        found = daq.pulses(samples, calibration, progress=bar)
    print_json({"version": 1, **found.summary()}) if json else print(pulses_text(found.summary()), flush=True)
    for name, sweep, time in ((output, found.each, found.start), (along, found.along, found.delay)):
        if name:
            with atomic_write(name) as file:
                file.writelines(text.encode() for text in csv_text(sweep, more={"elapsed (s)": time}))
    if plot:
        found.plot(plot)
    if saved := [path for path in (output, along, plot) if path]:
        tell(f"Saved {', '.join(saved)}")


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
        lines.append(f"{summary['flagged']:,} samples are flagged as doubtful: {_counts_text(summary['flags'])}")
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
    _check_plot_path(plot)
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


def reception_text(summary: dict[str, Any]) -> str:
    lines = [
        f"{summary['symbols']:,} {summary['modulation'].upper()} symbols; the first {summary['training']:,} are the "
        f"training, which starts at {with_prefix(summary['start'], 's', 6)}"
    ]
    evms = (("evm", "against decisions"), ("training_evm", "against the training"))
    if figures := [f"{100 * summary[key]:.2f} % {what}" for key, what in evms if math.isfinite(summary[key])]:
        lines.append(f"EVM {', '.join(figures)}")
    carrier, clock = with_prefix(summary["carrier_offset"], "Hz"), round(1e6 * summary["clock_offset"])
    lines.append(f"Carrier offset {carrier}, symbol clock {clock:+d} ppm")
    if summary["law"] in _LAWS:
        lines.append(f"Detectors: {_LAWS[summary['law']]}")
    if summary["flagged"]:
        counts = _counts_text(summary["flags"])
        lines.append(f"{summary['flagged']:,} symbols are flagged, and left out of the EVM: {counts}")
    return "\n".join(lines)


@o.ungrouped
def demodulate(
    *,
    modulation: Annotated[str, o.value("NAME", "bpsk, qpsk, 8psk, or 16qam to 256qam.")],
    symbol_rate: Annotated[str, o.value("RATE", "Symbols a second, like 1MHz.")],
    rolloff: Annotated[float, o.value("NUMBER", "Of the root-raised-cosine pulse, like 0.35.")],
    training: Annotated[str, o.file("Symbols that were sent in a row, as columns re and im.")],
    file: CaptureFile = None,
    output: Annotated[str | None, o.output("A .csv file for the symbols; else they are printed.")] = None,
    plot: Annotated[str | None, o.file("Draw the constellation: .png, .svg or .pdf.")] = None,
    iq: Annotated[str | None, o.file("Save the capture as I and Q, in SigMF.")] = None,
    cal: Annotated[str | None, o.file("A calibration. Without, the training calibrates.")] = None,
    frequency: Annotated[str | None, o.frequency("The oscillator's, for --cal or --bench.")] = None,
    options: CaptureOptions,
    json: Annotated[bool, Option("--json", help="Print the summary as JSON, and not the symbols.")] = False,
) -> None:
    """Receive PSK or QAM: the symbols in a capture, and their EVM."""
    from sixport_daq.files.captures.sigmf import pair_of
    from sixport_daq.signals.receiver import reception

    inputs = (file, training, cal, options.bench)
    for path in (output, plot, iq, options.record):
        refuse_overwriting(path, *inputs)
    if output is not None:
        reception.check_symbols_path(output)
    if _same_file(output, options.record):
        raise InputError(f"{output} cannot hold both the samples and the symbols. Choose two names.")
    _check_plot_path(plot)
    for written in () if iq is None else pair_of(iq):
        check_output_path(str(written), *inputs)
    signal = reception.signal_of(modulation, symbol_rate, rolloff, training)
    capture, calibration = options.open(file, frequency, cal, calibrated=False)
    with progress_bar("Demodulating") as bar:
        receiver = reception.receiver_for(capture, signal, calibration, progress=bar)
        tally = reception.Tally(receiver)

        def counted() -> "Iterator[Symbols]":
            for part in receiver.stretches():
                tally.add(part)
                yield part

        if json and output is None:
            for part in receiver.stretches():
                tally.add(part)
        else:
            reception.write_symbols(output, receiver, counted())
    if iq is not None:
        with progress_bar("Saving I and Q") as bar:
            reception.write_iq(iq, receiver, bar)
    summary = tally.summary()
    if json:
        print_json(summary)
    else:
        (tell if output is None else print)(reception_text(summary))
    for note in summary["notes"]:
        warn(note)
    if plot is not None:
        tally.plot(plot)
    if saved := [path for path in (output, plot, iq) if path]:
        tell(f"Saved {', '.join(saved)}")
