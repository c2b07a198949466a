from dataclasses import replace

import numpy as np
import pytest
from matplotlib import pyplot

from sixport_daq import InputError, Sweep
from sixport_daq.core.flags import Flag
from sixport_daq.sim import Antenna

BAND = np.linspace(2.3e9, 2.6e9, 11)


def map_of(millimetres, devices, frequency=BAND):
    position = np.repeat(np.array(millimetres, dtype=float) / 1000, len(frequency), axis=0)
    gamma, blank = np.concatenate([device(frequency) for device in devices]), np.zeros(len(position))
    budget = {"noise": np.tile(1e-6 * np.eye(2), (len(blank), 1, 1))}
    columns = blank.astype(int), np.full(len(blank), "dut", dtype=object), blank, blank, np.zeros((len(blank), 4))
    return Sweep(np.tile(frequency, len(devices)), gamma, budget, *columns, position=position)


def sloping(millimetres):
    """Its resonance rises by 1 MHz for each millimetre of x, 10 for y and 20 for z."""
    shifts = np.nan_to_num(millimetres) @ [1e6, 10e6, 20e6]
    return map_of(millimetres, [Antenna(2.42e9 + shift) for shift in shifts])


@pytest.fixture(autouse=True)
def closing_figures():
    yield
    pyplot.close("all")


def test_a_resonance_is_found_between_the_frequencies_or_flagged():
    devices = [Antenna(2.4411e9), Antenna(2.4567e9, 90, delay=3e-9), Antenna(2.61e9), Antenna(2.3e9)]
    devices += [lambda f: 0.5 + 0 * f, Antenna(2.455e9, q=400), Antenna(), Antenna()]
    sweep = map_of([(x, 0, 0) for x in range(len(devices))], devices)
    sweep.gamma[-6], sweep.flag_bits[-6] = np.nan, Flag.SATURATED
    found = sweep.resonances()
    assert found.frequency[[0, 1, 7]] == pytest.approx([2.4411e9, 2.4567e9, 2.44e9], abs=0.5e6)
    assert [" ".join(flags) for flags in found.flags] == [
        *("", "", "band-edge", "band-edge", "no-resonance", "coarse-grid", "", "saturated")
    ]
    assert np.isnan(found.shift[2:5]).all()
    assert found.shift[0] == 0
    assert sweep.summary()["map"]["resonance"]["flags"]["band-edge"] == 2
    with pytest.raises(InputError, match="takes 5 frequencies"):
        sweep.select(frequency="2.45 GHz").resonances()


def test_each_spot_of_a_grid_is_drawn_in_its_cell_and_flagged_ones_are_marked():
    sweep = sloping([(x, y, z) for z in (1, 0) for y in (0, 1) for x in ((0, 1, 2), (2, 1, 0))[y]])
    sweep.flag_bits[-6] = Flag.WEAK
    lowest, upper = (one.plot(kind="resonance") for one in (sweep, sweep.select(z="1 mm")))
    shift = lowest.axes[0].collections[0].get_array()
    assert np.asarray(shift - shift[0, 0]) == pytest.approx(np.array([[0, 1, 2], [10, 11, 12]]), abs=0.1)
    assert lowest.axes[0].lines[0].get_xydata().tolist() == [[0, 1]]
    assert ("z = 0 mm" in lowest.get_suptitle(), "z = 1 mm" in upper.get_suptitle()) == (True, True)
    size = sweep.plot(frequency="2.46 GHz").axes[0].collections[0].get_array()
    assert size[1, 2] == pytest.approx(abs(Antenna(2.432e9)(np.array(2.45e9))))


def test_lines_and_scattered_spots():
    slanted = sloping([(3 * step, 4 * step, np.nan) for step in (0, 0.2, 0.1)]).plot(kind="resonance").axes[0]
    assert slanted.lines[0].get_xydata() == pytest.approx(np.array([[0, -4.3], [0.5, 0], [1, 4.3]]), abs=0.05)
    scattered = sloping(np.random.default_rng(1).random((12, 3))).plot().axes[0]
    assert (len(scattered.lines[0].get_xdata()), len(np.unique(scattered.collections[0].get_array().compressed()))) == (
        12,
        12,
    )


def test_what_a_map_cannot_show_is_refused():
    sweep = sloping([(0, 0, 0), (1, 0, 0)])
    with pytest.raises(InputError, match="of one spot"):
        sweep.plot(kind="vswr")
    with pytest.raises(InputError, match="needs positions"):
        replace(sweep, position=None).plot(kind="map")
    with pytest.raises(InputError, match="Pick with --load"):
        Sweep.from_points([*sweep, *(replace(point, load="other") for point in sweep)]).plot()
