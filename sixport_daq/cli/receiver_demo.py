"""`sixport demo --receiver`: 64-QAM through the simulated junction and diodes."""

from pathlib import Path

import numpy as np

from sixport_daq.cli.console import tell
from sixport_daq.cli.demodulating import reception_text
from sixport_daq.core.readings import DETECTORS
from sixport_daq.files.storage import write_text
from sixport_daq.files.training import training_text
from sixport_daq.signals.receiver.reception import demodulate
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.modulation import BEACON, Transmission
from sixport_daq.sim.reception import received

_SIGNAL = Transmission("64qam", carrier_offset=12e3, clock_offset=40e-6, linewidth=5.0)
_RATE, _SNR, _VIDEO_BANDWIDTH = 5e6, 34.0, 1e6
_BEACON_BENCH = f"""\
# A simulated bench that receives a beacon, to try the receiver live. In this folder, run:
# sixport demodulate --bench beacon.toml --frequency 2.45GHz --duration 12s --modulation {BEACON.modulation} \
--symbol-rate {BEACON.symbol_rate:g}Hz --rolloff {BEACON.rolloff} --training beacon-training.csv -o beacon-symbols.csv
[simulator]
dut = "signal"
"""


def write_beacon(folder: Path) -> None:
    write_text(folder / "beacon.toml", _BEACON_BENCH)
    write_text(folder / "beacon-training.csv", training_text(BEACON.known))


def show_symbols(folder: Path) -> None:
    seconds = np.arange(int(_SIGNAL.duration * _RATE)) / _RATE
    volts = received(SimulatedBench(), _SIGNAL, seconds, snr=_SNR, video_bandwidth=_VIDEO_BANDWIDTH)
    lines = [",".join(["time (s)", *(f"{name} (mV)" for name in DETECTORS)])]
    lines += [
        ",".join([f"{time:.7f}", *(f"{v:.3f}" for v in 1000 * row)]) for time, row in zip(seconds, volts, strict=True)
    ]
    capture, training = folder / "qam-capture.csv", folder / "qam-training.csv"
    texts = {capture: "\n".join(lines) + "\n", training: training_text(_SIGNAL.known)}
    for path, text in texts.items():
        write_text(path, text)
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
