"""The real driver, through the compiled sketch, on the simulated junction."""

from contextlib import closing, contextmanager

import numpy as np
import pytest

from sixport_daq import InstrumentError, Reflectometer
from sixport_daq.drivers.serial_adc import AdcSettings, SerialAdc
from sixport_daq.sim.bench import physics_of
from sixport_daq.sim.emulators.wire import Server
from tests.drivers.firmware.board import Board
from tests.helpers import needs_pty, part_of, score

pytestmark = [pytest.mark.firmware, needs_pty]


@contextmanager
def plugged_in(command, volts, **settings):
    with closing(Board(command, volts)) as board:
        server = Server(board, pty=True)
        with closing(SerialAdc(AdcSettings(driver="serial-adc", port=server.address, timeout=20, **settings))) as adc:
            yield board, adc
        server.stop()
        server.join()


def read(adc):
    adc.trigger()
    return np.array(adc.read())


# The chip's own ADC needs an amplifier, biased a little above ground.
@pytest.mark.parametrize(
    ("converter", "samples", "gain", "bias", "error"), [("ads1115", 2, 1, 0, 0.002), ("internal", 16, 7, 0.02, 0.01)]
)
def test_calibrates_and_sweeps(board_command, bench, kit, converter, samples, gain, bias, error):
    wiring = {"adc": converter, "samples": samples, "channels": ["D4", "D3", "D6", "D5"]}
    with (
        plugged_in(board_command, lambda: physics_of(bench).sample()[[1, 0, 3, 2]] * gain + bias, **wiring) as (_, adc),
        Reflectometer(bench.generator, adc, level=-3, max_level=0) as meter,
    ):
        meter.calibrate(part_of(kit), "2.42 GHz", "2.46 GHz", 4)
        sweep = meter.sweep("2.42 GHz", "2.46 GHz", 41)
    result = score(sweep, bench.truth(sweep.frequency))
    assert not sweep.flag_bits.any()
    assert result.rms < error
    assert np.mean(result.chi2 < 5.99) > 0.8
    assert 0.6 < result.honesty < 1.4


def test_interleaving_cancels_a_drifting_source(board_command):
    with plugged_in(board_command, lambda: [0.1] * 4, samples=8) as (board, adc):
        adc.open()
        board.drift = 4.0  # read one input after the other, they would be 15 % apart
        volts = read(adc)
    assert volts.mean() > 0.108
    assert np.ptp(volts) < 2e-4 * volts.mean()


# With the hum's peak, in volts: many steps of each converter.
CONVERTERS = [({"adc": "ads1115"}, 0.01), ({"adc": "internal"}, 0.1)]


@pytest.mark.parametrize(("converter", "hum"), CONVERTERS)
@pytest.mark.parametrize(("hertz", "dummy_read"), [(50, False), (60, True)])
def test_hum_cancels_over_whole_mains_periods(board_command, converter, hum, hertz, dummy_read):
    volts = hum * np.array([4, 8, 2, 6])

    def error(**keys):
        with plugged_in(board_command, lambda: volts, dummy_read=dummy_read, **converter, **keys) as (board, adc):
            adc.open()
            board.hum, board.mains = hum, hertz * 1.002  # the board's clock is no better
            return np.abs([read(adc) + adc.step / 2 - volts for _ in range(3)]).max() / hum

    assert error(mains=hertz) < 0.03 < 0.3 < error(samples=1)


@pytest.mark.parametrize(("converter", "scale"), CONVERTERS)
def test_a_dummy_read_squares_the_share_that_is_kept(board_command, converter, scale):
    volts = scale * np.array([1, 9, 1, 9])
    for dummy_read, share in [(False, 0.1), (True, 0.01)]:
        with plugged_in(board_command, lambda: volts, mains=50, dummy_read=dummy_read, **converter) as (board, adc):
            adc.open()
            board.memory = 0.1
            kept = np.diff(volts - read(adc))[1] / np.diff(volts)[1] / 2
        assert kept == pytest.approx(share / (1 + share), abs=0.004)


def test_the_longest_burst_is_timed_by_the_board(board_command):
    volts, wiring = np.array([-0.2, -0.15, -0.1, -0.12]), ["D4", "D3", "D6", "D5"]  # negative codes are the longest
    with plugged_in(board_command, lambda: volts, channels=wiring) as (board, adc):
        adc.open()
        board.hum, board.mains = 0.01, 60
        burst = adc.burst([0, 3], 256, 0.002)
    hum = burst.value - np.where(burst.detector == 0, volts[1], volts[2])
    found = [2 * abs(np.mean(hum * np.exp(2j * np.pi * hertz * burst.time))) for hertz in (50, 60)]
    assert found == pytest.approx([0, 0.01], abs=5e-4)


def test_the_driver_names_faults_of_the_board(board_command):
    with plugged_in(board_command, lambda: [0.1] * 4, samples=1024) as (board, adc):
        adc.open()
        board.ads1115 = "missing"
        with pytest.raises(InstrumentError, match=r"NO_ADC.*READ ads1115.*SDA"):
            read(adc)
        board.ads1115 = "present"
        adc.trigger()
        board.restart()
        with pytest.raises(InstrumentError, match="restarted"):
            adc.read()
