"""`sixport capture`, and how the commands that work on a capture get theirs: from a file, or from a bench."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import sixport_daq as daq
from sixport_daq.cli import options as o
from sixport_daq.cli.console import progress_bar, tell
from sixport_daq.cli.inputs import open_bench, refuse_options, refuse_overwriting
from sixport_daq.core.errors import InputError
from sixport_daq.core.units import format_frequency, parse_duration, parse_frequency

_SAME_FREQUENCY = 1e-4  # relative; a generator's step may leave it that far from what was asked for

CaptureFile = Annotated[
    str | None,
    Argument(metavar="[CAPTURE]", help="A table or log, or .lvm, .tdms, SigMF, .wav or .npy. Or give --bench."),
]
Rate = Annotated[
    str | None, Option("--rate", metavar="RATE", help="Samples a second, like 500Hz, for a capture with no times.")
]
Duration = Annotated[str | None, o.value("TIME", "On a bench: stop after this time, like 10s [at Ctrl-C].")]
Count = Annotated[int | None, o.value("N", "On a bench: stop after this many samples.")]
Record = Annotated[str | None, o.file("On a bench: keep the samples in this .csv.")]


@dataclass(frozen=True)
class CaptureOptions:
    """The first three describe a file, and the others a capture that is taken now."""

    rate: Rate = None
    channels: o.Channels = None
    unit: o.Unit = None
    bench: o.MaybeBench = None
    level: o.Level = None
    duration: Duration = None
    count: Count = None
    record: Record = None

    def open(
        self,
        path: str | None,
        frequency: str | None,
        cal: str | None,
        calibrated: bool = True,
        interval: str = "0",
        pulsed: bool = False,
    ) -> "tuple[daq.Capture, daq.Calibration | None]":
        """A capture, with `frequency` as its own if it states none, and the calibration. RF is off by then.

        A simulated bench that is given no calibration makes one, unless `calibrated` is false.
        """
        if (path is None) == (self.bench is None):
            raise InputError("give either a capture's file, or --bench to take one now.")
        if path is None:
            of_file = {"rate": self.rate, "channels": self.channels, "unit": self.unit}
            refuse_options("describes a capture's file, and none is read here", **of_file)
            return self._take(frequency, cal, calibrated, interval)
        of_bench = {"level": self.level, "duration": self.duration, "count": self.count, "record": self.record}
        refuse_options("is for a capture that is taken with --bench", **of_bench)
        calibration = None if cal is None else daq.Calibration.load(cal)
        return self._read(path, frequency, calibration, pulsed), calibration

    def _read(
        self, path: str, frequency: str | None, calibration: "daq.Calibration | None", pulsed: bool
    ) -> "daq.Capture":
        from sixport_daq.files.captures import open_capture

        hertz = None if frequency is None else parse_frequency(frequency)
        with progress_bar("Reading (kB)") as bar:
            capture = open_capture(
                path, self.rate, self.channels, self.unit, bar, calibration=calibration, pulsed=pulsed
            )
        if hertz and capture.frequency and abs(hertz - capture.frequency) > _SAME_FREQUENCY * hertz:
            raise InputError(
                f"{path} was taken at {format_frequency(capture.frequency)}, not {format_frequency(hertz)}. "
                "Leave the frequency out."
            )
        only = float(calibration.frequency[0]) if calibration and len(calibration.frequency) == 1 else None
        return replace(capture, frequency=capture.frequency or hertz or only)

    def _take(
        self, frequency: str | None, cal: str | None, calibrated: bool, interval: str
    ) -> "tuple[daq.Capture, daq.Calibration | None]":
        from sixport_daq.loop import capturing
        from sixport_daq.loop.engine import ANY_DUT
        from sixport_daq.loop.plan import one_frequency
        from sixport_daq.reflectometer import engine_of

        refuse_overwriting(record := self.record, self.bench, cal)
        if record and Path(record).suffix.lower() != ".csv":
            raise InputError(f"{record}: a capture is saved as .csv. End the name in that.")
        seconds, pause = None if self.duration is None else parse_duration(self.duration), parse_duration(interval)
        with open_bench(str(self.bench), cal, self.level) as meter:
            engine = engine_of(meter)
            engine.refuse_dual("a capture")
            grid = one_frequency(frequency, engine.only_frequency)
            calibration = engine.ready_for(grid) if cal or (calibrated and engine.calibration()) else None
            if calibration:
                engine.aim(ANY_DUT)
            if self.count is None and seconds is None:
                tell("Capturing until Ctrl-C.")
            with progress_bar("Capturing (%)", meter.generator) as bar:

                def show(done: int, expected: int) -> None:
                    if expected:  # by a duration it is only an estimate, which changes
                        bar(min(100 * done // expected, 100), 100)

                return capturing.capture(engine, grid.item(), self.count, seconds, pause, record, show), calibration


def capture(
    bench: o.Bench,
    output: Annotated[str, o.output("A .csv file.")],
    frequency: o.Frequency = None,
    duration: Duration = None,
    count: Count = None,
    interval: Annotated[str, o.value("TIME", "Between samples; 0 is as fast as possible.")] = "0",
    level: o.Level = None,
) -> None:
    """Record the four detectors at one frequency.

    They are read as fast as they go. It needs no calibration.
    """
    options = CaptureOptions(bench=bench, level=level, duration=duration, count=count, record=output)
    taken, _ = options.open(None, frequency, None, calibrated=False, interval=interval)
    assert taken.frequency
    print(f"{taken.length:,} samples at {format_frequency(taken.frequency)}, {taken.rate:.6g} a second", flush=True)
    tell(f"Saved {output}")
