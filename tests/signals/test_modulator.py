"""The modulator is judged by the simulated circuit, which shares nothing with its surface."""

import json
import wave

import numpy as np
import pytest
import skrf

from sixport_daq import Characteristic, InputError, SixportWarning, modulate
from sixport_daq.sim import SimulatedModulator
from sixport_daq.sim.modulator import impairments
from tests.benchmarks.modulator import by_spline, link
from tests.helpers import ROOT, sixport

DIODES = SimulatedModulator()
WAVEFORM = np.random.default_rng(1).normal(size=1000).view(complex)
SAMPLES = ROOT / "tests" / "samples" / "4"


@pytest.fixture(scope="module")
def measured():
    return Characteristic(*DIODES.measure())


@pytest.fixture
def files(here, measured):
    measured.save("characteristic.csv")
    np.savetxt("waveform.csv", WAVEFORM[:, None].view(float), delimiter=",", header="re,im", comments="")


def on_grid(function, low, high, levels=15, noise=3e-4):
    volts = np.linspace(low, high, levels)
    controls = np.column_stack([np.repeat(volts, levels), np.tile(volts, levels)])
    return controls, function(controls) + np.random.default_rng(2).normal(0, noise, 2 * levels**2).view(complex)


def sent(points, **options):
    return modulate(WAVEFORM, characteristic=Characteristic(*points), **options)


def table(path):
    return np.genfromtxt([line for line in path.read_text().splitlines() if line[0] != "#"], delimiter=",")[1:, :-1]


@pytest.mark.parametrize("loads", ["diode", "transistor"])
def test_it_beats_a_spline_within_the_range_and_states_its_error(loads):
    modulator = SimulatedModulator(loads, seed=3)
    drive = sent(points := modulator.measure())
    evm, carrier = impairments(WAVEFORM, output := modulator.output(drive.controls))
    assert 0.6 < evm / drive.evm < 1.5
    assert evm < 0.5 * impairments(WAVEFORM, modulator.output(by_spline(*points, drive)))[0]
    assert carrier < min(-50, drive.carrier + 8)
    assert np.abs(output - drive.output).max() < 2e-3
    low, high = points[0].min(), points[0].max()
    assert low <= drive.controls.min() < high - 0.03 * (high - low) < drive.controls.max() <= high


def test_headroom_and_back_off(measured):
    full, less = (modulate(WAVEFORM, characteristic=measured, headroom=room) for room in (0, "6 dB"))
    crest = 10 * np.log10(np.max(abs(WAVEFORM) ** 2) / np.mean(abs(WAVEFORM) ** 2))
    assert (full.back_off, less.back_off) == pytest.approx((crest, crest + 6))
    assert DIODES.output(less.controls).std() / DIODES.output(full.controls).std() == pytest.approx(0.501, abs=0.003)


def test_scattered_points_and_flat_ends_are_no_fault():
    controls = np.random.default_rng(4).uniform(0, 0.6, (900, 2))
    noise = np.random.default_rng(5).normal(0, 5e-4, 1800).view(complex)
    drive = sent((controls, DIODES.output(controls) + noise))
    assert impairments(WAVEFORM, DIODES.output(drive.controls))[0] < min(0.004, 1.5 * drive.evm)


@pytest.mark.parametrize("ofdm", [None, 64])
def test_a_hundred_thousand_bits_reach_the_receiver(ofdm):
    bits = np.random.default_rng(6).integers(0, 2, 100_000)
    assert np.array_equal(link(bits, "16qam", ofdm).bits, bits)


def test_the_finest_constellation_reaches_it_too():
    bits = np.random.default_rng(7).integers(0, 2, 2400)
    assert np.array_equal(link(bits, "256qam", snr=45).bits, bits)


def test_a_fold_is_named_and_avoided():
    def folded(controls):
        return np.sin(controls) @ [1, 1j]

    with pytest.warns(SixportWarning, match=r"folds over.*Only I from -1\.[45]\d* to 1\.[45]"):
        drive = sent(on_grid(folded, -2.5, 2.5))
    assert np.abs(drive.controls).max() < np.pi / 2
    assert impairments(WAVEFORM, folded(drive.controls))[0] < 0.002


@pytest.mark.parametrize(
    ("points", "words"),
    [
        (on_grid(DIODES.output, 0.15, 0.275), "cannot reach zero.*Measure on to higher Q"),
        (on_grid(lambda c: c[:, 0] ** 2 + 0.01 + 1j * c[:, 1], -1, 1), "folds over before it encloses zero"),
        (on_grid(DIODES.output, 0.15, 0.45, 5), "too coarse: 5 levels of I"),
        (on_grid(DIODES.output, 0, 0.6, 6), r"too coarse: the one step of . from 0\.24 to 0\.36 V"),
        (on_grid(lambda c: c.sum(axis=1), -1, 1), "along one line"),
        (on_grid(lambda c: c @ [1, 1j] + 99 * (c == 1).all(axis=1), -1, 1), "I = 1 V, Q = 1 V lies far outside"),
        ([one[np.tri(15, dtype=bool).ravel()] for one in on_grid(DIODES.output, 0.15, 0.45)], "leaves out much"),
        (([[0, 0]], [np.nan]), "must be finite numbers"),
    ],
)
def test_a_useless_characteristic_is_refused(points, words):
    with pytest.raises(InputError, match=words):
        sent(points)


@pytest.mark.parametrize(
    ("points", "options", "words"),
    [
        (DIODES.measure(7), {}, "too coarse"),
        (DIODES.measure(15, 0.01), {}, "is noisy"),
        (DIODES.measure(15), {"dac_range": (0, 3.3), "dac_bits": 10}, "DAC's steps are coarse"),
        (on_grid(DIODES.output, 0.15, 0.295, noise=1e-5), {}, "only just reaches zero"),
    ],
)
def test_a_poor_result_names_its_cause(points, options, words):
    with pytest.warns(SixportWarning, match=words):
        drive = sent(points, **options)
    assert impairments(WAVEFORM, DIODES.output(drive.controls))[0] < 1.5 * drive.evm


def test_a_mistyped_point_is_named_by_its_line(here):
    controls, output = DIODES.measure(15)
    output[100] += 0.04
    np.savetxt("c.csv", np.c_[controls, output.real, output.imag], delimiter=",", header="VI (V),VQ (V),re,im")
    (here / "c.csv").write_text((here / "c.csv").read_text().removeprefix("# "))
    assert "c.csv, line 102: the point" in sixport("modulate", "--characteristic", "c.csv").err


def test_an_analysers_columns_read_as_the_plain_ones(here, measured):
    rows = np.c_[1000 * measured.controls, 20 * np.log10(abs(measured.output)), np.angle(measured.output, deg=True)]
    head = "Bias I (mV);Bias Q (mV);Mag (dB);Phase (deg)"
    np.savetxt("c.csv", rows, "%.8f", ";", header=head, comments="")
    read = Characteristic.read("c.csv")
    assert np.allclose(read.controls, measured.controls)
    assert np.allclose(read.output, measured.output)
    np.savetxt("c.csv", rows, "%.8f", ";", header=head.replace(" (deg)", ""), comments="")
    with pytest.raises(InputError, match="state the units"):
        Characteristic.read("c.csv")


def test_every_format_holds_the_same_controls(files, here):
    for name in ("c.csv", "c.wav", "c.sigmf-meta"):
        dac = ("--dac-range", "-0.1V:0.4V", "--dac-bits", "14", "--rate", "48kHz")
        run = sixport("modulate", "waveform.csv", "--characteristic", "characteristic.csv", *dac, "-o", name)
        assert run.out.startswith("Expected EVM"), run.err
    time, *volts, code_i, code_q = table(here / "c.csv").T
    volts = np.transpose(volts)
    assert time[48] == pytest.approx(1e-3)
    assert impairments(WAVEFORM, DIODES.output(volts))[0] < 0.004
    assert np.allclose(-0.1 + np.c_[code_i, code_q] * 0.5 / 2**14, volts)
    assert max(code_i.max(), code_q.max()) < 2**14
    with wave.open("c.wav") as sound:
        assert sound.getframerate() == 48000
        assert np.allclose(0.15 + 0.25 * np.frombuffer(sound.readframes(999), "<i2") / 2**15, volts.ravel())
    assert np.allclose(np.fromfile("c.sigmf-data", "<f4"), volts.ravel())
    assert json.loads((here / "c.sigmf-meta").read_text())["global"]["core:sample_rate"] == 48000


def test_a_waveform_brings_its_rate(here, measured):
    (here / "w.csv").write_text("time (ms),I,Q\n0,1,0\n1,0,1\n2,-1,0\n3,0,0\n")
    drive = modulate("w.csv", characteristic=measured)
    assert drive.rate == 1000
    assert abs(DIODES.output(drive.controls)[3]) < 5e-4
    (here / "w.csv").write_text("time (ms),I,Q\n0,1,0\n1,0,1\n5,-1,0\n")
    with pytest.raises(InputError, match="do not rise evenly"):
        modulate("w.csv", characteristic=measured)


def test_real_numbers_are_a_waveform_and_a_tables_columns_are_accounted_for(here, measured):
    sent = DIODES.output(modulate([1, -1], characteristic=measured).controls)
    assert sent[0] / sent[1] == pytest.approx(-1, abs=0.01)
    (here / "w.csv").write_text("1,0\n-1,0\n")
    with pytest.raises(InputError, match="Head them 're,im'"):
        modulate("w.csv", characteristic=measured)
    (here / "w.csv").write_text("gain,re,im\n2,1,0\n3,-1,0\n")
    with pytest.warns(SixportWarning, match="not used: 'gain'"):
        modulate("w.csv", characteristic=measured)


def test_bits_from_the_command_line(files, here):
    (here / "m.bin").write_bytes(bytes(200))
    signal = "--modulation qpsk --symbol-rate 250kHz"
    run = sixport(*f"modulate --bits m.bin --characteristic characteristic.csv {signal} --plot m.png -v".split())
    assert "at 2 MHz" in run.out
    assert "Scramble the bits" in run.out
    assert f"demodulate CAPTURE {signal} --rolloff 0.35 --training standard" in run.err
    assert (here / "m.png").stat().st_size


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("waveform.csv -o waveform.csv", "also an input"),
        ("waveform.csv -o c.txt", "saved as .csv, .wav"),
        ("waveform.csv -o c.wav", "must state a rate"),
        ("waveform.csv -o c.wav --rate 8kHz", "--dac-range"),
        ("waveform.csv --dac-range 0V:0.2V", "within the DAC's range"),
        ("waveform.csv --dac-range 2V", "lowest and its highest"),
        ("waveform.csv --rolloff 0.2", "is for bits"),
        ("waveform.csv --headroom -1dB", "from 0 to 60 dB"),
        ("waveform.csv --junction ideal", "Leave it out"),
        ("--bits waveform.csv", "bits and their modulation"),
        ("-o c.csv", "nothing to send"),
    ],
)
def test_mistakes(files, here, arguments, words):
    run = sixport("modulate", "--characteristic", "characteristic.csv", *arguments.split())
    assert (run.status, words in run.err) == (2, True), run.err
    assert not list(here.glob("c.*"))


def test_a_prediction_drives_the_circuit_that_it_describes(here):
    modulator, volts, order = SimulatedModulator(crosstalk=0), np.linspace(0.15, 0.45, 61), [0, 1, 2, 4, 3, 5]
    gamma = modulator.reflections(volts[:, None])[:, [0, 2, 1, 3]].copy(order="C")
    skrf.Network(f=[2.45], f_unit="GHz", s=modulator.s_matrix[np.ix_(order, order)][None]).write_touchstone("j.s6p")
    head = "control (V)," + ",".join(f"re{port},im{port}" for port in range(3, 7))
    np.savetxt("r.csv", np.c_[volts, gamma.view(float)], delimiter=",", header=head, comments="")
    run = sixport("modulate", "--junction", "j.s6p", "--reflections", "r.csv", "--wiring", "I,Q,I,Q", "-o", "p.csv")
    assert "predicted circuit" in run.out, run.err
    drive = modulate(WAVEFORM, characteristic="p.csv")
    assert impairments(WAVEFORM, modulator.output(drive.controls))[0] < 2e-4


def test_the_ideal_junction_adds_the_reflections_in_quadrature():
    volts = np.linspace(-0.9, 0.9, 7)
    made = Characteristic.predict("ideal", (volts, volts))
    assert np.allclose(made.output, made.controls @ [0.5, 0.5j])
    with pytest.raises(InputError, match="at most 1"):
        Characteristic.predict("ideal", (volts, 50 * volts))


def test_the_stored_samples_still_agree():
    drive = modulate([1, 1j, -1, 0], characteristic=SAMPLES / "characteristic.csv")
    stored = table(SAMPLES / "controls.csv")
    assert np.allclose(drive.controls[3], stored[3], atol=1e-3)
    assert impairments(np.array([1, 1j, -1, 0]), DIODES.output(stored))[0] < 0.005


def test_the_demo(here):
    run = sixport("demo", "--modulator")
    assert "0 of 12,160 bits are wrong" in run.out
    assert "Hello from a six-port" in run.out
    assert (here / "sixport-demo" / "message-constellation.png").exists()
