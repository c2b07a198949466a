"""The commands that work on a capture: `iq` and `pulses`, and what they share with radar and receiver."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import sixport_daq as daq
from sixport_daq.cli import options as o
from sixport_daq.cli.capturing import CaptureFile, CaptureOptions
from sixport_daq.cli.console import print_json, progress_bar, tell
from sixport_daq.cli.inputs import check_output_path, check_plot_path
from sixport_daq.core.errors import InputError
from sixport_daq.core.version import SOFTWARE

if TYPE_CHECKING:
    from sixport_daq.core.arrays import Array

LAWS = {
    "diode": "laws like a diode's",
    "log": "laws like a log amplifier's",
    "linear": "no curvature shows in their laws",
    "calibration": "as calibrated",
}


def same_file(output: str | None, record: str | None) -> bool:
    return bool(output and record and Path(output).resolve() == Path(record).resolve())


def counts_text(counts: dict[str, int]) -> str:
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
    if same_file(output, options.record):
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
    counts = counts_text(dict(Counter(tally.summary()["flags"]).most_common())) or "none"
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
    if any(same_file(*two) for two in combinations((output, along, options.record), 2)):
        raise InputError("--output, --along and --record each need a file of their own. Choose other names.")
    check_plot_path(plot)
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
