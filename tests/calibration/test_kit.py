import numpy as np
import pytest
import skrf
from skrf.media import DefinedGammaZ0, RectangularWaveguide

from sixport_daq import InputError, Kit, SixportWarning

FREQUENCY = np.array([1e9, 5e9, 9e9])


@pytest.fixture
def load(here):
    def load(text):
        (here / "kit.toml").write_text(f"[standards.it]\n{text}", encoding="utf-8")
        return Kit.load("kit.toml")

    return load


def test_an_offset_open_agrees_with_a_scikit_rf_circuit(load):
    kit = load('kind="open"\noffset_delay="29 ps"\noffset_loss="2.2 GΩ/s"\nc0="49 fF"\nc1="-310e-27 F/Hz"')
    omega, skin = 2 * np.pi * FREQUENCY, 2.2e9 * np.sqrt(FREQUENCY / 1e9)
    band = skrf.Frequency.from_f(FREQUENCY, unit="Hz")
    propagation = 1j * omega * 29e-12 + (1 + 1j) * skin * 29e-12 / 100
    line = DefinedGammaZ0(band, z0_port=50, z0=50 + (1 - 1j) * skin / (2 * omega), gamma=propagation).line(1, "m")
    ports = DefinedGammaZ0(band, z0=50)
    expected = line ** ports.shunt_capacitor(49e-15 - 310e-27 * FREQUENCY) ** ports.open()
    assert kit.gamma("it", FREQUENCY) == pytest.approx(expected.s.ravel(), abs=1e-6)


def test_an_open_with_no_capacitance_keeps_its_delay(load):
    assert load('kind="open"\noffset_delay="125 ps"').gamma("it", 1e9) == pytest.approx([-1j])


def test_a_waveguide_short_agrees_with_scikit_rf_and_has_a_cut_off(load):
    kit = load('kind="short"\noffset_length="6 mm"\ncutoff="6.55714 GHz"')
    guide = RectangularWaveguide(skrf.Frequency(8.2, 12.4, 3, "GHz"), a=22.86e-3, rho=None)
    assert kit.gamma("it", guide.frequency.f) == pytest.approx(-np.exp(-2 * guide.gamma * 6e-3), abs=1e-4)
    with pytest.raises(InputError, match="cut-off"):
        kit.gamma("it", 6e9)


def test_data_is_interpolated_along_its_rotation_and_not_beyond(load, here):
    (here / "d.s1p").write_text("# GHz S MA R 50\n1 0.5 0\n2 0.5 -120\n3 0.5 120\n")
    kit = load('kind="data"\nfile="d.s1p"')
    assert kit.gamma("it", 2.5e9) == pytest.approx([-0.5])
    with pytest.raises(InputError, match=r"outside d\.s1p"):
        kit.gamma("it", 3.1e9)


@pytest.mark.parametrize("line", ['offset_loss="2.36 ohm/s"', 'offset_delay="31 ns"', 'l0="2 H"'])
def test_a_value_off_by_a_prefix_is_questioned(load, line):
    with pytest.warns(SixportWarning, match=f"standards.it.{line.split('=')[0]}.*prefix"):
        load(f'kind="short"\n{line}')


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('kind="short"\noffset_dealy="3 ps"', "line 3: standards.it.offset_dealy.*Did you mean 'offset_delay'"),
        ('kind="shrot"', "line 2.*Did you mean 'short'"),
        ('kind="short"\noffset_delay=31.7', "line 3.*has no unit"),
        ('kind="short"\noffset_delay="3 mm"', "line 3.*not a unit that converts to s"),
        ('kind="short"\nc0="3 fF"', "c0 cannot be used"),
        ('kind="data"\nfile="gone.s1p"', "gone.s1p: cannot read"),
        ("kind=short", "not valid TOML.*line 2"),
    ],
)
def test_mistakes_are_named(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)
