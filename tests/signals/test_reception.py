"""Tracking and its verdict, reception without a training, bits and OFDM."""

from dataclasses import replace

import numpy as np
import pytest

from sixport_daq import InputError, SixportError, demodulate
from sixport_daq.files.bits import read_bits
from sixport_daq.files.training import training_text
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.captures import arriving_noise, received
from sixport_daq.sim.modulation import ModulatedSignal, OfdmSignal
from tests.helpers import sixport

pytestmark = pytest.mark.filterwarnings("ignore::sixport_daq.SixportWarning")
PLAIN = ModulatedSignal(count=1500, lead=20, carrier_offset=5e3, clock_offset=5e-5, step_at=1200.4)
FRAME = OfdmSignal(count=1440, lead=20, carrier_offset=5e3, size=0.2)
TOLD = ["--rate", "4MHz", "--modulation", "16qam", "--symbol-rate", "1MHz", "--rolloff", "0.35"]


def capture(signal, snr, detector=None):
    """It goes on for 30 symbols after the signal's end."""
    seconds = np.arange(int((signal.duration + 3e-5) * 4e6)) / 4e6
    if detector:
        return received(SimulatedBench(detector=detector, seed=signal.seed), signal, seconds, snr=snr)
    return signal.wave(seconds) + arriving_noise(signal, seconds, snr, np.random.default_rng(signal.seed))


def receive(signal, values, **options):
    told = {"modulation": signal.modulation, "symbol_rate": 1e6, "rolloff": 0.35, "rate": 4e6}
    return demodulate(values, **told | options)


def wrong_and_sound(signal, reception):
    count = len(signal.symbols)
    return abs(reception.decided[:count] - signal.symbols) > 0.05, reception.flag_bits[:count] == 0


@pytest.mark.parametrize(
    ("changes", "snr", "detector"),
    [
        ({"linewidth": 100}, 25, None),
        ({"step": 3}, 25, None),
        ({"modulation": "64qam", "step": -3}, 35, None),
        ({"modulation": "64qam", "fade": 3}, 35, "diode"),
        ({"modulation": "bpsk", "linewidth": 100, "carrier_offset": 0, "count": 4000, "seed": 2}, 12, "log"),
        ({"count": 4000}, 20, None),
    ],
)
def test_gain_and_phase_are_tracked_with_few_flags(changes, snr, detector):
    signal = replace(PLAIN, **changes)
    reception = receive(signal, capture(signal, snr, detector), training=signal.known)
    wrong, sound = wrong_and_sound(signal, reception)
    assert reception.locked
    assert sound.mean() > 0.99
    assert not (wrong & sound).any()
    assert 0.75 < reception.evm / 10 ** (-snr / 20) < 1.5


def test_a_phase_too_rough_to_follow_leaves_no_data_unflagged():
    signal = replace(PLAIN, linewidth=4000, count=700)
    reception = receive(signal, capture(signal, 25), training=signal.known)
    wrong, sound = wrong_and_sound(signal, reception)
    assert wrong.any()
    assert not (wrong & sound).any()
    assert not reception.locked


def test_the_command_fails_when_lock_is_lost_and_keeps_the_symbols(here):
    values = capture(PLAIN, 30)
    values[4000:4800] += np.random.default_rng(0).normal(0, 0.5, 800)
    np.save("capture.npy", values)
    (here / "t.csv").write_text(training_text(PLAIN.known))
    run = sixport("demodulate", "capture.npy", *TOLD, "--training", "t.csv", "-o", "out.csv")
    assert (run.status, run.out[:21]) == (1, "FAILED: lock was lost")
    assert "first lost at symbol 9" in run.err
    assert "phase-slip" in (here / "out.csv").read_text()


@pytest.mark.parametrize(("detector", "mirror"), [(None, False), ("log", True)])
def test_without_a_training_the_stated_ambiguity_is_all_that_is_left(detector, mirror):
    signal = replace(PLAIN, count=900, lead=0)
    reception = receive(signal, capture(signal, 30, detector))
    summary = reception.summary()
    assert summary["ambiguity"] == {"turn": 90, "mirror": mirror}
    first = int(summary["start"] * 1e6)
    got, sent = reception.decided[:800], signal.symbols[first : first + 800]
    ways = [way * 1j**turns for way in (got, got.conj())[: 1 + mirror] for turns in range(4)]
    assert any(np.allclose(way, sent) for way in ways)


def test_without_a_training_known_bits_resolve_the_ambiguity_and_others_are_refused():
    signal = replace(PLAIN, count=700, lead=0, training=0)
    values = capture(signal, 30) * 1j
    summary = receive(signal, values, bits=signal.bits).summary()
    assert (summary["ambiguity"], summary["bit_errors"]) == (None, 0)
    assert summary["bits"] > 0.95 * len(signal.bits)
    with pytest.raises(InputError, match="not found among the bits"):
        receive(signal, values, bits=replace(signal, seed=1).bits)


@pytest.mark.parametrize("sent", ["qpsk", "64qam"])
def test_without_a_training_another_modulation_is_refused(sent):
    signal = replace(PLAIN, modulation=sent, count=500)
    with pytest.raises(SixportError, match="do not lock as 16qam"):
        receive(PLAIN, capture(signal, 30))


def test_a_wrong_symbol_costs_one_bit_and_is_counted():
    reception = receive(PLAIN, capture(PLAIN, 15), training=PLAIN.known, bits=PLAIN.bits)
    errors, symbols = reception.summary()["bit_errors"], wrong_and_sound(PLAIN, reception)[0].sum()
    assert errors == np.sum(reception.bits != PLAIN.bits[: len(reception.bits)])
    assert 10 < symbols <= errors <= symbols + 2


def test_the_command_receives_ofdm_through_an_echo_and_saves_its_bits(here):
    signal = replace(FRAME, echo=0.3j, echo_delay=7, linewidth=30)
    np.save("capture.npy", capture(signal, 30, "diode"))
    (here / "sent.bin").write_bytes(np.packbits(signal.bits).tobytes())
    run = sixport("demodulate", "capture.npy", *TOLD, "--ofdm", "64", "--bits", "sent.bin", "--save-bits", "got.txt")
    assert (run.status, "0 of 4,992 bits are wrong" in run.out, "flagged" in run.out) == (0, True, False)
    assert np.array_equal(read_bits("got.txt"), signal.bits)


def test_ofdm_flags_a_burst_and_recovers_by_its_pilots():
    values = capture(FRAME, 30)
    values[6000:6600] += np.random.default_rng(0).normal(0, 0.5, 600)
    values[6300:] *= 1j
    wrong, sound = wrong_and_sound(FRAME, reception := receive(FRAME, values, ofdm=64))
    assert wrong.any()
    assert not (wrong & sound).any()
    assert sound[-200:].all()
    assert not reception.locked
