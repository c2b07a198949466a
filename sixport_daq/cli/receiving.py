"""The command that receives symbols."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from sixport_daq.cli import options as o
from sixport_daq.cli.capturing import CaptureFile, CaptureOptions
from sixport_daq.cli.console import print_json, progress_bar, tell
from sixport_daq.cli.inputs import check_output_path, refuse_overwriting
from sixport_daq.cli.signals import LAWS, check_plot_path, counts_text, same_file
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.units import with_prefix

if TYPE_CHECKING:
    from sixport_daq.signals.receiver.receiver import Symbols

Subcarriers = Annotated[
    int | None, Option("--ofdm", metavar="N", help="OFDM with an FFT of this length, like 64 [a single carrier].")
]
Prefix = Annotated[int | None, o.value("N", "OFDM's cyclic prefix, in chips [a quarter of the FFT].")]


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
    if summary["law"] in LAWS:
        lines.append(f"Detectors: {LAWS[summary['law']]}")
    if summary["flagged"]:
        counts = counts_text(summary["flags"])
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
    if same_file(output, options.record):
        raise InputError(f"{output} cannot hold both the samples and the symbols. Choose two names.")
    check_plot_path(plot)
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
