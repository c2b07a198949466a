"""What modulator and receiver agree on."""

import numpy as np
import pytest

from sixport_daq import InputError
from sixport_daq.files.bits import as_bits, read_bits
from sixport_daq.signals.modulation import ORDERS, constellation_of, message, ofdm_of, random_bits
from sixport_daq.signals.receiver.training import constellation_for


@pytest.mark.parametrize("name", ORDERS)
def test_neighbours_differ_by_one_bit_and_bits_come_back(name):
    constellation = constellation_of(name)
    points = constellation.points
    bits = constellation.bits_of(points).reshape(len(points), -1)
    assert len(np.unique(bits, axis=0)) == len(points)
    assert constellation.symbols_of(bits.ravel()) == pytest.approx(points)
    one, other = np.nonzero(np.isclose(abs(points[:, None] - points), constellation.spacing))
    assert (bits[one] != bits[other]).sum(axis=1).mean() <= {"32qam": 1.16, "128qam": 1.07}.get(name, 1)


def test_the_bits_are_those_of_wireless_lan():
    assert constellation_of("16qam").symbols_of(np.array([0, 0, 1, 0, 0, 1, 1, 1])) * 10**0.5 == pytest.approx(
        [-3 + 3j, -1 + 1j]
    )
    assert constellation_of("qpsk").symbols_of(np.array([1, 0])) * 2**0.5 == pytest.approx([1 - 1j])
    assert constellation_of("bpsk").symbols_of(np.array([0, 1])) == pytest.approx([-1, 1])


@pytest.mark.parametrize("error", [-1e-3, 1e-3])
def test_a_rounded_training_does_not_turn_the_bits(error):
    sent = constellation_of("qpsk")
    assert constellation_for("qpsk", sent.points * np.exp(1j * error)).turn == pytest.approx(sent.turn, abs=0.01)


def test_the_random_bits_have_the_longest_period():
    spectrum = abs(np.fft.fft(1 - 2.0 * random_bits(32767, 5)))
    assert spectrum[1:] == pytest.approx(32768**0.5)


def test_a_dull_message_makes_no_peak_in_ofdm():
    chips = message(np.zeros(20_000, dtype=int), constellation_of("qpsk"), ofdm_of(64))
    assert np.mean(abs(chips) ** 2) == pytest.approx(1, abs=0.02)
    assert abs(chips).max() < 3.6


@pytest.mark.parametrize(
    "text", ["0110", "# sent\r\n01 10\r\n", "bit\n0\n1\n1\n0\n", "[0, 1, 1, 0]", "0.000e+00\n1E+00\n1.0\n0.0"]
)
def test_a_file_of_bits(here, text):
    (here / "bits.txt").write_text(text)
    assert read_bits("bits.txt").tolist() == [0, 1, 1, 0]


@pytest.mark.parametrize("cell", ['""', "#DIV/0!", "1,0,#N/A,1"])
def test_a_spreadsheets_missing_bit_is_refused(here, cell):
    (here / "bits.csv").write_text(f"bit\r\n{cell}\r\n0\r\n1\r\n")
    with pytest.raises(InputError, match=r"line 2: .*a bit is missing"):
        read_bits("bits.csv")


def test_bytes_and_what_is_not_bits(here):
    (here / "a.bin").write_bytes(b"A")
    assert read_bits("a.bin").tolist() == as_bits(b"A").tolist() == [0, 1, 0, 0, 0, 0, 0, 1]
    (here / "a.csv").write_text("0,1\n1,1\n2,0\n")
    with pytest.raises(InputError, match="line 3: '2' is not a bit"):
        read_bits("a.csv")
    with pytest.raises(InputError, match="0 and 1"):
        as_bits([1, -1])
