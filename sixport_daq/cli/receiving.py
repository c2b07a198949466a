"""The command that receives symbols."""

import math
from collections import deque
from contextlib import nullcontext
from typing import Annotated, Any

from typer import Exit, Option

from sixport_daq.cli import options as o
from sixport_daq.cli.capturing import CaptureFile, CaptureOptions
from sixport_daq.cli.console import print_json, progress_bar, tell
from sixport_daq.cli.inputs import check_output_path, check_plot_path, refuse_overwriting
from sixport_daq.cli.signals import LAWS, counts_text, same_file
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.units import with_prefix

Subcarriers = Annotated[
    int | None, Option("--ofdm", metavar="N", help="OFDM with an FFT of this length, like 64 [a single carrier].")
]
Prefix = Annotated[int | None, o.value("N", "OFDM's cyclic prefix, in chips [a quarter of the FFT].")]


def reception_text(summary: dict[str, Any]) -> str:
    kind, known = (" OFDM", "preamble") if summary["ofdm"] else ("", "training")
    counted, start = f"{summary['modulation'].upper()}{kind} symbols", with_prefix(summary["start"], "s", 6)
    lines = [] if summary["locked"] else ["FAILED: lock was lost. Trust only symbols with no flag."]
    if summary["training"]:
        counted += f"; the first {summary['training']:,} are the {known}, which starts at {start}"
    else:
        counted += f" from {start} on, with no training"
    lines.append(f"{summary['symbols']:,} {counted}")
    if ambiguity := summary["ambiguity"]:
        mirror = ", and mirrored" if ambiguity["mirror"] else ""
        lines.append(f"All may be turned by a multiple of {ambiguity['turn']:g}°{mirror}: give --training or --bits")
    if "bit_errors" in summary and (count := summary["bits"]):
        rate = f"of {summary['bit_error_rate']:.2g}" if summary["bit_errors"] else f"below {3 / count:.1g} (95 % sure)"
        lines.append(f"{summary['bit_errors']:,} of {count:,} bits are wrong: a bit error rate {rate}")
    evms = (("evm", "against decisions"), ("training_evm", "against the training"))
    if figures := [f"{100 * summary[key]:.2f} % {what}" for key, what in evms if math.isfinite(summary[key])]:
        lines.append(f"EVM {', '.join(figures)}")
    carrier, clock = with_prefix(summary["carrier_offset"], "Hz"), round(1e6 * summary["clock_offset"])
    carrier += " (its sign is unknown)" if ambiguity and ambiguity["mirror"] else ""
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
    symbol_rate: Annotated[str, o.value("RATE", "Symbols a second, like 1MHz; for OFDM, chips.")],
    rolloff: Annotated[float, o.value("NUMBER", "Of the root-raised-cosine pulse, like 0.35.")],
    training: Annotated[
        str | None, o.value("FILE|standard", "Symbols that were sent in a row, as columns re and im [none].")
    ] = None,
    ofdm: Subcarriers = None,
    prefix: Prefix = None,
    bits: Annotated[str | None, o.file("Count errors against these bits, sent after the training.")] = None,
    file: CaptureFile = None,
    output: Annotated[str | None, o.output("A .csv file for the symbols; else they are printed.")] = None,
    plot: Annotated[str | None, o.file("Draw the constellation: .png, .svg or .pdf.")] = None,
    save_bits: Annotated[str | None, o.file("Save the bits: as text, or as bytes in a .bin file.")] = None,
    iq: Annotated[str | None, o.file("Save the capture as I and Q, in SigMF.")] = None,
    cal: Annotated[str | None, o.file("A calibration. Without, the training calibrates.")] = None,
    frequency: Annotated[str | None, o.frequency("The oscillator's, for --cal or --bench.")] = None,
    options: CaptureOptions,
    json: Annotated[bool, Option("--json", help="Print the summary as JSON, and not the symbols.")] = False,
) -> None:
    """Receive PSK, QAM or OFDM: symbols, bits and EVM.

    It exits with 1 if lock is lost.
    """
    from sixport_daq.files.bits import BitsFile
    from sixport_daq.files.captures.sigmf import pair_of
    from sixport_daq.signals.receiver import reception
    from sixport_daq.signals.receiver.tally import Tally

    inputs = (file, training, bits, cal, options.bench)
    for path in (output, plot, iq, save_bits, options.record):
        refuse_overwriting(path, *inputs)
    if output is not None:
        reception.check_symbols_path(output)
    if same_file(output, options.record):
        raise InputError(f"{output} cannot hold both the samples and the symbols. Choose two names.")
    if save_bits is not None:
        check_output_path(save_bits, *inputs)
        if any(same_file(save_bits, other) for other in (output, plot, options.record)):
            raise InputError(f"{save_bits} cannot hold both the bits and another result. Choose two names.")
    check_plot_path(plot)
    for written in () if iq is None else pair_of(iq):
        check_output_path(str(written), *inputs)
    signal = reception.signal_of(modulation, symbol_rate, rolloff, training, ofdm, prefix, bits)
    capture, calibration = options.open(file, frequency, cal, calibrated=False)
    with progress_bar("Demodulating") as bar, BitsFile(save_bits) if save_bits else nullcontext() as kept:
        receiver = reception.receiver_for(capture, signal, calibration, progress=bar)
        parts = (tally := Tally(receiver)).counted(kept.add if kept else None)
        if output is None and (json or bits or save_bits):  # the answer is then the summary
            deque(parts, maxlen=0)
        else:
            reception.write_symbols(output, receiver, parts)
    if iq is not None:
        with progress_bar("Saving I and Q") as bar:
            reception.write_iq(iq, receiver, bar)
    summary = tally.summary()
    if json:
        print_json(summary)
    else:
        (print if output or bits or save_bits else tell)(reception_text(summary))
    for note in summary["notes"]:
        warn(note)
    if plot is not None:
        tally.plot(plot)
    if saved := [path for path in (output, save_bits, plot, iq) if path]:
        tell(f"Saved {', '.join(saved)}")
    if not summary["locked"]:
        raise Exit(1)
