"""The command that turns a capture into plain I and Q."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from sixport_daq.cli import capturing as c
from sixport_daq.cli import options as o
from sixport_daq.cli.console import progress_bar, tell
from sixport_daq.cli.measuring import refuse_overwriting
from sixport_daq.core.errors import InputError

if TYPE_CHECKING:
    from sixport_daq.core.arrays import Array


def _check_output(output: str, *inputs: str | None) -> list[str]:
    """The files that will be written."""
    from sixport_daq.files.sigmf import SUFFIXES, pair_of
    from sixport_daq.files.storage import check_writable

    if (suffix := Path(output).suffix.lower()) not in (".csv", *SUFFIXES):
        raise InputError(f"{output}: I and Q are saved as .sigmf-meta or .csv. End the name in one of these.")
    paths = [output] if suffix == ".csv" else [str(path) for path in pair_of(output)]
    for path in paths:
        refuse_overwriting(path, *inputs)
        check_writable(path)
    return paths


@contextmanager
def _writer(
    output: str, rate: float, frequency: float | None, metadata: dict[str, Any]
) -> "Iterator[Callable[[Array, Array, Array], None]]":
    from sixport_daq.files.captures.table import FORMAT, VERSION
    from sixport_daq.files.sample_table import SampleTable
    from sixport_daq.files.sigmf import SigmfWriter

    if Path(output).suffix.lower() == ".csv":
        stated = metadata | ({"frequency": frequency} if frequency else {})
        with SampleTable(output, FORMAT, stated, ["time (s)", "I", "Q"], VERSION) as table:
            yield lambda iq, flags, time: table.add([time, iq.real, iq.imag], flags)
    else:
        with SigmfWriter(output, rate, frequency, metadata) as recording:
            yield recording.add


def iq(
    output: Annotated[str, Option("--output", "-o", metavar="FILE", help="A .sigmf-meta or .csv file.")],
    capture: c.CaptureFile = None,
    cal: o.Cal = None,
    frequency: Annotated[
        str | None, Option("--frequency", metavar="FREQUENCY", help="The oscillator's, unless the capture states it.")
    ] = None,
    rate: c.Rate = None,
    channels: o.Channels = None,
    unit: o.Unit = None,
    bench: o.MaybeBench = None,
    level: o.Level = None,
    duration: c.Duration = None,
    count: c.Count = None,
    record: c.Record = None,
) -> None:
    """Turn a capture into I and Q, for other radio tools."""
    import numpy as np

    from sixport_daq.core.flags import flag_names
    from sixport_daq.core.version import SOFTWARE
    from sixport_daq.results.sweep import provenance
    from sixport_daq.signals.calibrated import calibrated_converter

    paths = _check_output(output, capture, cal, bench)
    if record and Path(record).resolve() == Path(output).resolve():
        raise InputError(f"{output} cannot hold both the capture and its I and Q. Give --record another name.")
    with c.opened_capture(
        capture,
        bench,
        frequency=frequency,
        rate=rate,
        channels=channels,
        unit=unit,
        cal=cal,
        level=level,
        duration=duration,
        count=count,
        record=record,
    ) as (samples, calibration):
        metadata = {"software": SOFTWARE} | {key: samples.metadata[key] for key in {"started"} & {*samples.metadata}}
        converter, hertz = None, samples.frequency
        if calibration:
            converter = calibrated_converter(calibration, None, samples)
            hertz, metadata["calibration"] = converter.frequency, provenance(calibration)["calibration"]
        elif samples.channels != 2:
            raise InputError(f"{samples.name}: the four detectors' readings need a calibration. Give it with --cal.")
        done, flagged = 0, Counter[str]()
        with _writer(paths[0], samples.rate, hertz, metadata) as add, progress_bar("Converting") as bar:
            for block in samples.blocks():
                values, flags = converter.convert(block.values) if converter else (block.values @ [1, 1j], 0)
                add(values, bits := block.flags | flags, block.time)
                for kind, number in zip(*np.unique(bits[bits != 0], return_counts=True), strict=True):
                    flagged.update(dict.fromkeys(flag_names(int(kind)), int(number)))
                bar(done := done + len(bits), samples.length)
    doubts = ", ".join(f"{number:,} {name}" for name, number in flagged.most_common()) or "none"
    print(f"{done:,} samples, {samples.rate:.6g} a second. Flagged: {doubts}", flush=True)
    tell(f"Saved {' and '.join(paths)}")
