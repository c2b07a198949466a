"""The receiver, against the simulator's own symbols."""

import json
from functools import cache

import numpy as np
import pytest
from scipy.special import erfc

from sixport_daq import Capture, InputError, SixportWarning, demodulate
from sixport_daq.core.capture import Block
from sixport_daq.files.training import read_training, training_text
from sixport_daq.signals.modulation import ORDERS, Constellation
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.captures import received
from sixport_daq.sim.modulation import ModulatedSignal, OfdmSignal, alphabet
from tests.helpers import SAMPLES, sixport

RATE = 4e6
QAM = ModulatedSignal("64qam", count=900, lead=20, carrier_offset=7e3)


def times(signal, rate=RATE):
    return np.arange(int(signal.duration * rate)) / rate


@cache
def volts():
    return received(SimulatedBench(), QAM, times(QAM))


def receive(signal, capture, **options):
    told = {"modulation": signal.modulation, "symbol_rate": 1e6, "rolloff": signal.rolloff, "training": signal.known}
    return demodulate(capture, **(told | {"rate": RATE} | options))


def errors(signal, reception):
    """Of the symbols that have no flag."""
    sound = np.flatnonzero(reception.flag_bits[: signal.count] == 0)
    return np.abs(reception.symbols[sound] - signal.symbols[sound])


def evm(signal, reception):
    sound = errors(signal, reception)
    assert len(sound) > 0.95 * signal.count
    return np.sqrt(np.mean(sound**2))


@pytest.mark.parametrize("name", ORDERS)
def test_a_decision_is_the_simulators_nearest_point(name):
    points, symbols = alphabet(name), np.random.default_rng(0).normal(size=2000).view(complex)
    decided = Constellation(name, np.pi / 4 * (name == "qpsk")).nearest(symbols)
    assert np.abs(decided - points[np.abs(symbols[:, None] - points).argmin(axis=1)]).max() < 1e-9


@pytest.mark.parametrize(
    ("detector", "law", "modulation", "rate"),
    [("diode", "diode", "256qam", 3.3e6), ("log", "log", "32qam", 5.7e6), ("power", "linear", "8psk", 2.5e6)],
)
def test_it_learns_laws_video_filters_and_offsets(detector, law, modulation, rate):
    signal = ModulatedSignal(modulation, count=600, lead=600, carrier_offset=-9e4, clock_offset=2e-4, echo=0.05j)
    readings = received(SimulatedBench(detector=detector), signal, times(signal, rate), video_bandwidth=8e5)
    summary = (reception := receive(signal, readings, rate=rate)).summary()
    assert evm(signal, reception) < 0.005
    assert (summary["law"], summary["start"]) == (law, pytest.approx(600.4e-6, abs=1e-6))
    assert (summary["carrier_offset"], summary["clock_offset"]) == pytest.approx((-9e4, 2e-4), rel=0.02)


@pytest.mark.filterwarnings("ignore:about .* decisions are wrong")
@pytest.mark.parametrize(("modulation", "side", "snr"), [("qpsk", 2, 7), ("16qam", 4, 15)])
def test_the_error_rate_is_within_a_decibel_of_theory(modulation, side, snr):
    signal = ModulatedSignal(modulation, count=6000, carrier_offset=2e3)
    reception = receive(signal, received(SimulatedBench(), signal, times(signal), snr=snr))
    wrong = np.mean(np.abs(reception.decided[256:5990] - signal.symbols[256:5990]) > 0.1)
    axis = (1 - 1 / side) * erfc(np.sqrt(1.5 * 10 ** ((snr + np.array([1, -1])) / 10) / (side**2 - 1)))
    better, worse = 1 - (1 - axis) ** 2
    assert better < wrong < worse
    assert not reception.flag_bits[:5990].any()
    assert "too low" in reception.summary()["notes"][0]


def test_a_calibration_lets_qpsk_train_for_qam(calibration):
    signal = ModulatedSignal("64qam", count=600, training=64, training_modulation="qpsk", lead=20)
    readings = received(SimulatedBench(), signal, times(signal))
    with pytest.raises(InputError, match=r"one circle.*--cal"):
        receive(signal, readings)
    assert evm(signal, receive(signal, readings, calibration=calibration, frequency="2.45 GHz")) < 0.005


def test_uneven_samples_of_i_and_q_in_blocks():
    time = np.cumsum(np.random.default_rng(0).uniform(0.5e-7, 1.5e-7, 9200))
    wave = QAM.wave(time)
    values = np.column_stack([1.2 * wave.imag + 0.3, wave.real])
    blocks = [Block(n, time[n : n + 2300], values[n : n + 2300], np.zeros(2300, int)) for n in range(0, 9200, 2300)]
    assert evm(QAM, receive(QAM, Capture("uneven", 2, "V", 1e7, 9200, lambda: iter(blocks)), rate=None)) < 0.002


def test_bpsk_follows_a_slow_carrier_and_qam_phase_noise():
    slow = ModulatedSignal("bpsk", count=3000, carrier_offset=300)
    assert evm(slow, receive(slow, slow.wave(times(slow)))) < 0.005
    rough = ModulatedSignal("16qam", count=3000, linewidth=30)
    assert evm(rough, receive(rough, rough.wave(times(rough)))) < 0.015


@pytest.mark.parametrize(
    ("spoil", "flag"),
    [
        (lambda v: np.where(np.arange(len(v))[:, None] // 80 == 30, np.nan, v), "gap"),
        (lambda v: np.minimum(v, np.sort(v.ravel())[-25]), "saturated"),
        (lambda v: np.where(np.arange(len(v))[:, None] > 2400, v.mean(axis=0), v), "frozen"),
        (lambda v: np.where(np.arange(len(v))[:, None] > 2400, v.mean(axis=0) + 1e-3 * v[::-1], v), "unlocked"),
        (lambda v: np.delete(v, np.s_[2400:2404], axis=0), "phase-slip"),
    ],
)
def test_no_spoilt_symbol_goes_unflagged(spoil, flag):
    with pytest.warns(SixportWarning):
        reception = receive(QAM, spoil(volts()))
    assert flag in sum(reception.flags[:880], ())
    sound = errors(QAM, reception)
    assert len(sound) > 500
    assert sound.max() < 0.05


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"training": QAM.known[:20]}, "too few"),
        ({"training": QAM.known.real}, "one line"),
        ({"training": np.tile(QAM.known[:4], 20)}, "repeat a short pattern"),
        ({"training": ModulatedSignal("64qam", seed=1).known}, "not found"),
        ({"symbol_rate": "500 kHz"}, "not found"),
        ({"symbol_rate": "3.5 MHz"}, "Check both rates"),
        ({"modulation": "16-QAM"}, "are 64qam"),
        ({"rolloff": 35}, "like 0.35"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        receive(QAM, volts(), **options)


def test_training_with_a_row_missing(here):
    (here / "t.csv").write_text("symbol;I;Q\n0;0,5;1\n2;1;1\n")
    with pytest.raises(InputError, match="line 3: symbol 2 follows symbol 0"):
        read_training("t.csv")


def test_the_command_writes_symbols_on_the_trainings_scale_and_sigmf(here):
    np.save("capture.npy", volts())
    (here / "t.csv").write_text(training_text(5 * QAM.known))
    told = "capture.npy --rate 4MHz --modulation 64qam --symbol-rate 1MHz --rolloff 0.35 --training t.csv"
    run = sixport("demodulate", *told.split(), "-o", "out.csv", "--iq", "plain", "--json")
    assert json.loads(run.out)["evm"] < 0.003
    assert read_training("out.csv")[:890] == pytest.approx(5 * QAM.symbols[:890], abs=0.04)
    iq, sent = np.fromfile("plain.sigmf-data", "<c8"), QAM.wave(times(QAM))
    assert len(iq) == len(sent)
    assert abs(np.vdot(iq, sent)) > 0.9 * np.linalg.norm(iq) * np.linalg.norm(sent)
    assert sixport("demodulate", *told.split(), "-o", "t.csv").status == 2


def test_a_reception_saves_what_the_command_does(here):
    reception = receive(QAM, volts())
    reception.save("symbols.csv")
    reception.save_iq("plain")
    assert read_training("symbols.csv")[:890] == pytest.approx(QAM.symbols[:890], abs=0.01)
    iq, sent = np.fromfile("plain.sigmf-data", "<c8"), QAM.wave(times(QAM))
    assert abs(np.vdot(iq, sent)) > 0.9 * np.linalg.norm(iq) * np.linalg.norm(sent)


def test_stored_symbols_keep_opening():
    stored = read_training(SAMPLES / "2" / "symbols.csv")
    assert stored == pytest.approx(ModulatedSignal("64qam").symbols[:12], abs=0.06)
    assert read_training(SAMPLES / "4" / "symbols.csv") == pytest.approx(OfdmSignal().known[:12], abs=0.01)
