"""What each demo shows, on the simulator. It writes its files in `folder`."""

from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

from sixport_daq import Reflectometer, demodulate, displacement, solve
from sixport_daq.benches.scaled_kit import KIT_CENTRE, scaled_kit, working_centre
from sixport_daq.benches.simulated import simulated_kit
from sixport_daq.cli.console import progress_bar, tell
from sixport_daq.cli.modulating import drive_text
from sixport_daq.cli.radar import motion_text
from sixport_daq.cli.receiving import reception_text
from sixport_daq.core.arrays import Array
from sixport_daq.core.readings import DETECTORS
from sixport_daq.files.bits import BitsFile, as_bits
from sixport_daq.files.captures.table import FORMAT, SampleTable
from sixport_daq.files.storage import write_text
from sixport_daq.files.training import training_text
from sixport_daq.signals.modulation import random_bits
from sixport_daq.signals.modulator.characteristic import Characteristic
from sixport_daq.signals.modulator.drive import ROLLOFF, modulate
from sixport_daq.sim import Antenna, SimulatedBench, SimulatedDualBench
from sixport_daq.sim.bench import LEVEL
from sixport_daq.sim.captures import radar_readings, received
from sixport_daq.sim.devices import BandPass, Target
from sixport_daq.sim.emulators.generators import MODELS
from sixport_daq.sim.emulators.lab import EmulatedLab
from sixport_daq.sim.junctions import junction as build
from sixport_daq.sim.modulation import BEACON, ModulatedSignal
from sixport_daq.sim.modulator import SimulatedModulator, Transmission, impairments
from sixport_daq.summaries.motion import length_text
from sixport_daq.summaries.words import summary_text


class _Device(NamedTuple):
    """One that is swept. Its frequencies are those for a junction centred on 2.4 GHz, and scale with another."""

    name: str
    response: Callable[[Array], Array]
    band: tuple[float, float]
    calibration_points: int
    points: int
    plot: str
    levels: tuple[int, ...] | None = None  # dBm; fewer than usual, as nobody wants to wait for a demo


_DEVICE_BY_PORTS = {
    1: _Device("antenna", Antenna(), (2.2e9, 2.7e9), 21, 101, "smith"),
    2: _Device("filter", BandPass(), (2e9, 2.9e9), 10, 73, "overview", (-2, -8, -16)),
}
_BENCH_BY_PORTS = {
    1: "Simulated bench: a SCPI generator and a serial ADC, emulated on this computer.",
    2: "Simulated dual bench: a SCPI generator and two serial ADCs, one of which switches the feed.",
}
_PROBE_BAND, _ROW = ("2.41 GHz", "2.48 GHz"), 26
_SIGNAL = ModulatedSignal("64qam", carrier_offset=12e3, clock_offset=40e-6, linewidth=5.0)
_SAMPLE_RATE = 5e6
_MESSAGE, _REPEATS = "Hello from a six-port, to a six-port. ", 40
_BEACON_BENCH = f"""\
# A simulated bench that receives a beacon, to try the receiver live. In this folder, run:
# sixport demodulate --bench beacon.toml --frequency 2.45GHz --duration 12s --modulation {BEACON.modulation} \
--symbol-rate {BEACON.symbol_rate:g}Hz --rolloff {BEACON.rolloff} --training beacon-training.csv -o beacon-symbols.csv
[simulator]
dut = "signal"
"""


def _rms(error: Array) -> float:
    return float(np.sqrt(np.mean(np.abs(error) ** 2)))


def show_sweep(folder: Path, junction: str, ports: int) -> None:
    """The whole path from the kit to a device's S-parameters, through emulated instruments."""
    device, dual = _DEVICE_BY_PORTS[ports], ports == 2
    low, high = build(junction).frequency[[0, -1]].tolist()
    scale = (centre := working_centre(junction, (low, high))) / KIT_CENTRE
    start, stop = max(scale * device.band[0], low), min(scale * device.band[1], high)
    generator = "mxg" if stop <= MODELS["mxg"].frequencies[1] else "psg"
    simulated = SimulatedDualBench if dual else SimulatedBench
    bench = simulated(junction, dut=lambda frequency: device.response(frequency / scale))
    kit = scaled_kit(simulated_kit(dual=dual), centre)
    with EmulatedLab(bench, generator, settling=0.0005, conversion=0.0005) as lab, TemporaryDirectory() as scratch:
        (bench_file := Path(scratch) / "bench.toml").write_text(lab.bench_file(), encoding="utf-8")
        with Reflectometer.open(bench_file) as meter:
            tell(_BENCH_BY_PORTS[ports])
            with progress_bar("Calibrating") as bar:
                cal = meter.calibrate(kit, start, stop, device.calibration_points, levels=device.levels, progress=bar)
            print(f"Calibrated with {len(cal.standards)} standards, from {len(cal.readings)} readings")
            with progress_bar("Sweeping") as bar:
                sweep = meter.sweep(start, stop, device.points, name=f"simulated {device.name}", progress=bar)
    error, measurand = np.abs(sweep.s_matrix.ravel() - bench.truth(sweep.frequency).ravel()), "S" if dual else "Γ"
    print(summary_text(sweep.summary()))
    print(f"Error of {measurand} against the simulator's truth: {_rms(error):.4f} RMS, {error.max():.4f} at most")
    sweep.save(folder / f"{device.name}.s{ports}p")
    sweep.plot(folder / f"{device.name}.png", kind=device.plot)


def show_surface(folder: Path) -> None:
    bench = SimulatedBench(dut="surface")
    with Reflectometer(bench.generator, bench.detectors, level=LEVEL) as meter:
        tell("Simulated bench: a resonant probe that drifts, over an inlay, a resistive film and a cracked track.")
        with progress_bar("Calibrating") as bar:
            calibration = meter.calibrate(simulated_kit(), *_PROBE_BAND, 5, progress=bar)
        with progress_bar("Scanning") as bar:
            scan = meter.scan(
                bench.move,
                x=f"0mm:10mm:{_ROW}",
                y=f"0mm:10mm:{_ROW}",
                start=_PROBE_BAND[0],
                stop=_PROBE_BAND[1],
                points=8,
                reference=(0, 0),
                reference_every=_ROW,
                name="simulated surface",
                progress=bar,
            )
    print(summary_text(scan.summary()))
    assert scan.readings is not None
    drifting = solve(scan.readings[scan.readings.visit == 0], calibration)
    truth = bench.truth(scan.frequency, scan.position)
    errors = [_rms(one.gamma - truth) for one in (scan, drifting)]
    print("Error of Γ against the simulator's truth: {:.4f} RMS, and {:.4f} with the drift left in".format(*errors))
    scan.save(folder / "surface.csv")
    scan.plot(folder / "surface.png")
    scan.plot(folder / "surface.resonance.png", kind="resonance")


def show_target(folder: Path) -> None:
    target, frequency, time = Target(), 2.4e9, np.arange(10_000) / 500  # 20 s
    tell("Simulated radar: a target that swings and vibrates, a fading echo, four diodes and no calibration.")
    readings = radar_readings(SimulatedBench("li-bosisio"), target, frequency, time)
    capture, result, picture = (folder / name for name in ("target.csv", "displacement.csv", "displacement.png"))
    headings = ["time (s)", *(f"{detector} (V)" for detector in DETECTORS)]
    with SampleTable(capture, FORMAT, {"frequency": frequency}, headings) as table:
        table.add([time, *readings.T], np.zeros(len(time), dtype=int))
    motion = displacement(capture)
    print(motion_text(motion.summary()))
    error = min(np.std(sign * motion.displacement - target.motion(time)) for sign in (1, -1))
    print(f"Error against the simulator's truth: {length_text(float(error), 2)} RMS")
    motion.save(result)
    motion.plot(picture)


def write_beacon(folder: Path) -> None:
    write_text(folder / "beacon.toml", _BEACON_BENCH)
    write_text(folder / "beacon-training.csv", training_text(BEACON.known))


def show_symbols(folder: Path) -> None:
    seconds = np.arange(int(_SIGNAL.duration * _SAMPLE_RATE)) / _SAMPLE_RATE
    volts = received(SimulatedBench(), _SIGNAL, seconds, snr=34.0, video_bandwidth=1e6)
    capture, training = folder / "qam-capture.csv", folder / "qam-training.csv"
    header = ",".join(["time (s)", *(f"{name} (mV)" for name in DETECTORS)])
    np.savetxt(capture, np.column_stack([seconds, 1000 * volts]), "%.7f" + ",%.3f" * 4, header=header, comments="")
    write_text(training, training_text(_SIGNAL.known))
    tell("Simulated: 64-QAM at 1 MHz, 34 dB above the noise, into diodes of 1 MHz video bandwidth. No calibration.")
    reception = demodulate(
        capture, modulation="64qam", symbol_rate=_SIGNAL.symbol_rate, rolloff=_SIGNAL.rolloff, training=training
    )
    print(reception_text(reception.summary()))
    data = np.flatnonzero(reception.flag_bits == 0)
    data = data[(data >= _SIGNAL.training) & (data < _SIGNAL.count)]
    wrong = ~np.isclose(reception.decided[data], _SIGNAL.symbols[data], atol=0.01)
    print(f"Against the simulator's truth: {wrong.sum()} of {len(data):,} data symbols are wrong")
    reception.save(folder / "qam-symbols.csv")
    reception.plot(folder / "qam-constellation.png")
    write_beacon(folder)
    tell("To receive on a live simulated bench, run the command at the top of beacon.toml.")


def show_message(folder: Path) -> None:
    modulator, text, symbol_rate = SimulatedModulator(), as_bits((_MESSAGE * _REPEATS).encode()), 1e6
    bits = text ^ (scrambler := random_bits(len(text))[::-1])  # or plain text would favour some of the symbols
    tell("Simulated: a modulator of four diodes, measured at 25 × 25 points, sends 16-QAM at 1 MHz to the receiver.")
    Characteristic(*modulator.measure()).save(table := folder / "characteristic.csv")
    with BitsFile(folder / "message.bin") as file:
        file.add(bits)
    drive = modulate(bits=bits, characteristic=table, modulation="16qam", symbol_rate=symbol_rate)
    print(drive_text(drive.summary()))
    evm, carrier = impairments(drive.output, sent := modulator.output(drive.controls))
    print(f"Against the simulator's truth: EVM {100 * evm:.2f} %, carrier {carrier:.0f} dBc\n")
    assert drive.rate
    signal = Transmission(sent=sent, rate=drive.rate, carrier_offset=12e3, clock_offset=40e-6)
    volts = received(SimulatedBench(), signal, np.arange(0, signal.duration, 1 / _SAMPLE_RATE), snr=34.0)
    reception = demodulate(
        volts,
        rate=_SAMPLE_RATE,
        modulation="16qam",
        symbol_rate=symbol_rate,
        rolloff=ROLLOFF,
        training="standard",
        bits=bits,
    )
    print(reception_text(reception.summary()))
    start = np.packbits(reception.bits ^ scrambler[: len(reception.bits)])[: len(_MESSAGE)]
    print(f"The message starts: {start.tobytes().decode(errors='replace').strip()}")
    drive.save(folder / "controls.csv")
    drive.plot(folder / "modulator.png")
    reception.plot(folder / "message-constellation.png")
