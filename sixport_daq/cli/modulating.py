"""The command that works out a modulator's control voltages."""

from typing import Annotated, Any

from typer import Argument, Context

from sixport_daq.cli import options as o
from sixport_daq.cli.console import print_json, progress_bar, tell, warnings_last
from sixport_daq.cli.inputs import check_output_path, check_plot_path, refuse_options, refuse_overwriting
from sixport_daq.cli.receiving import Prefix, Subcarriers
from sixport_daq.core.errors import InputError
from sixport_daq.core.units import with_prefix

_CAUSES = {"noise": "the characteristic's noise", "grid": "its steps", "misfit": "its roughness", "dac": "the DAC"}
_NOTABLE_MEAN = -20.0  # dBc
_TONE = 360  # samples of the turn that stands in for a waveform


def _percent(share: float) -> str:
    return f"{100 * share:.2f} %"


def drive_text(summary: dict[str, Any], verbose: bool = False, of_tone: bool = False) -> str:
    (low_i, low_q), (high_i, high_q), (null_i, null_q) = (summary[key] for key in ("lowest", "highest", "null"))
    rate = f" at {with_prefix(summary['rate'], 'Hz', 7)}" if summary["rate"] else ""
    what = "A tone of the largest amplitude" if of_tone else f"{summary['samples']:,} samples{rate}"
    figures = f"Expected EVM {_percent(summary['evm'])}, carrier about {summary['carrier']:.0f} dBc"
    lines = [
        figures + ("" if of_tone else f", back-off {summary['back_off']:.1f} dB"),
        f"{what}: I from {low_i:.4g} to {high_i:.4g} V, Q from {low_q:.4g} to {high_q:.4g} V",
        f"The output is {summary['amplitude']:.3g} RMS, and zero at I = {null_i:.5g} V, Q = {null_q:.5g} V",
    ]
    if summary["mean"] > _NOTABLE_MEAN:
        remedy = " Scramble the bits to avoid it." if summary["message"] else ""
        lines.append(f"The waveform's own mean is sent too, as a carrier of {summary['mean']:.0f} dBc.{remedy}")
    if summary["predicted"]:
        lines.append("This holds for the predicted circuit. Measure the one that is built, as its parts will differ.")
    if verbose:
        parts = (f"{_CAUSES[cause]} {_percent(part)}" for cause, part in summary["evm_parts"].items())
        lines.append(f"EVM from {', '.join(parts)}")
        lines.append(
            f"The points scatter by {summary['scatter']:.2g}. The waveform is turned by {summary['turn']:.1f}°"
        )
    return "\n".join(lines)


def _receiving_text(sent: dict[str, Any]) -> str:
    frame = f"--ofdm {sent['ofdm']} --prefix {sent['prefix']}" if "ofdm" in sent else "--training standard"
    rate = with_prefix(sent["symbol_rate"], "Hz", 9).replace(" ", "") if sent["symbol_rate"] else "RATE"
    pulse = f"--symbol-rate {rate} --rolloff {sent['rolloff']:g}"
    return f"To receive it: sixport demodulate CAPTURE --modulation {sent['modulation']} {pulse} {frame}"


def modulate(
    context: Context,
    waveform: Annotated[
        str | None, Argument(metavar="[WAVEFORM]", help="A table with re and im, or SigMF, .wav or .npy. Or --bits.")
    ] = None,
    characteristic: Annotated[str | None, o.file("Measured: control I (V), control Q (V), re and im.")] = None,
    output: Annotated[str | None, o.output("The controls as .csv, .wav or .sigmf-meta; else printed.")] = None,
    rate: Annotated[str | None, o.value("HERTZ", "The waveform's samples a second [its own].")] = None,
    bits: Annotated[str | None, o.file("Send these: text of 0 and 1, or the bytes of a .bin file.")] = None,
    modulation: Annotated[str | None, o.value("NAME", "bpsk, qpsk, 8psk, or 16qam to 256qam.")] = None,
    symbol_rate: Annotated[str | None, o.value("RATE", "Symbols a second, like 1MHz; for OFDM, chips.")] = None,
    rolloff: Annotated[float | None, o.value("NUMBER", "Of the root-raised-cosine pulse [0.35].")] = None,
    oversampling: Annotated[int | None, o.value("N", "Samples a symbol [8].")] = None,
    ofdm: Subcarriers = None,
    prefix: Prefix = None,
    headroom: Annotated[str, o.value("DB", "Keep the peak so far below what just fits.")] = "0dB",
    dac_range: Annotated[str | None, o.value("LOW:HIGH", "The DAC's volts, like 0V:2.5V. WAV needs them.")] = None,
    dac_bits: Annotated[int | None, o.value("N", "The DAC's resolution [16].")] = None,
    junction: Annotated[str | None, o.value("FILE|ideal", "Predict the characteristic, from this .s6p.")] = None,
    reflections: Annotated[str | None, o.file("And from its diodes: control (V), re and im.")] = None,
    frequency: Annotated[str | None, o.frequency("The oscillator's, for --junction.")] = None,
    wiring: Annotated[str | None, o.value("I,I,Q,Q", "The controls of its ports 3 to 6 [I,I,Q,Q].")] = None,
    plot: Annotated[str | None, o.file("Draw the output and the controls: .png, .svg or .pdf.")] = None,
    json: o.Json = False,
    verbose: o.Verbose = False,
) -> None:
    """Turn a waveform or bits into a modulator's control voltages.

    With neither, it judges the characteristic by a tone, and -o saves a predicted one.
    """
    import numpy as np

    from sixport_daq.files.answers import check_table_path
    from sixport_daq.files.captures.sigmf import is_sigmf, pair_of
    from sixport_daq.files.controls import files_of
    from sixport_daq.signals.modulator import drive
    from sixport_daq.signals.modulator.characteristic import Characteristic

    inputs = [waveform, bits, characteristic, junction, reflections]
    inputs += map(str, pair_of(waveform)) if waveform and is_sigmf(waveform, b"") else []
    if of_tone := waveform is None and bits is None:
        if modulation or (output and not junction):
            raise InputError("there is nothing to send. Give a waveform, or --bits and --modulation.")
        check_table_path(output, "a characteristic")
    for path in files_of(output) if output else ():
        check_output_path(str(path), *inputs)
    refuse_overwriting(plot, *inputs)
    check_plot_path(plot)
    with warnings_last():
        if characteristic:
            unused = {"junction": junction, "reflections": reflections, "frequency": frequency, "wiring": wiring}
            refuse_options("is for predicting a characteristic, and one is given", **unused)
            known = Characteristic.read(characteristic)
        elif junction and reflections:
            known = Characteristic.predict(junction, reflections, frequency, wiring=wiring or "I,I,Q,Q")
        else:
            raise InputError("give a measured --characteristic, or --junction and --reflections to predict one.")
        if of_tone and output:  # now, as one that is refused below is worth a look too
            known.save(output)
            tell(f"Saved the characteristic as {output}")
            output = None
        with progress_bar("Modulating") as bar:
            made = drive.modulate(
                np.exp(2j * np.pi * np.arange(_TONE) / _TONE) if of_tone else waveform,
                characteristic=known,
                rate=rate,
                bits=bits,
                modulation=modulation,
                symbol_rate=symbol_rate,
                rolloff=rolloff,
                oversampling=oversampling,
                ofdm=ofdm,
                prefix=prefix,
                headroom=headroom,
                dac_range=dac_range,
                dac_bits=dac_bits,
                progress=bar,
            )
        is_printed, summary = not (output or json or plot or of_tone), made.summary()
        if output or is_printed:
            made.save(output)
        if plot:
            made.plot(plot)
        if json:
            print_json({"version": 1, **summary})
        else:
            (tell if is_printed else print)(drive_text(summary, o.wants_more(context, verbose), of_tone))
        if saved := [path for path in (output, plot) if path]:
            tell(f"Saved {', '.join(saved)}")
        if summary["message"] and not json:
            tell(_receiving_text(summary["message"]))
