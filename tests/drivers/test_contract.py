"""Every driver calibrates and sweeps against its emulator, left in its worst state, over pyvisa-py and pyserial."""

import os
import re

import numpy as np
import pytest

from sixport_daq import InputError, SixportWarning
from sixport_daq.loop.check import check_bench
from sixport_daq.reflectometer import engine_of
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.bench import physics_of
from sixport_daq.sim.emulators.generators import RELATIVES
from sixport_daq.sim.emulators.lab import GENERATORS, READERS, SWITCHES, EmulatedLab
from tests.drivers.connector import watch_connector
from tests.helpers import open_lab, part_of, rf_is_on

WIRING = ["D4", "D6", "D3", "D5"]
BENCHES = [
    ("mxg", "serial-adc", "diode"),
    ("psg", "serial-adc", "log"),
    ("n9310a", "serial-adc", "diode"),
    ("smb", "nrp", "power"),
    ("smb", "nrx", "power"),
    ("siglent", "e4419b", "power"),
    ("rigol", "scanner", "diode"),
    ("hp-8648", "n1914a", "power"),
    ("synthhd", "u2000", "power"),
    ("synthhd", "text-stream", "diode"),
    ("adf4351", "serial-adc", "diode"),
    ("manual", "serial-adc", "diode"),
]


def operator(bench, questions):
    def obey(question):
        questions.append(question)
        if frequency := re.search(r"([\d.]+) GHz", question):
            physics_of(bench).change(frequency=float(frequency[1]) * 1e9)
        if level := re.search(r"(\S+) dBm", question):
            physics_of(bench).change(level=float(level[1]) + 0.7)  # a knob is not exact
        if switch := re.search("RF (on|off)", question):
            physics_of(bench).change(on=switch[1] == "on")

    return obey


def test_the_list_has_every_emulator():
    assert {name for row in BENCHES for name in row} >= {*GENERATORS, *READERS}


@pytest.mark.parametrize(("generator", "reader", "detector"), BENCHES)
def test_calibrate_and_sweep(kit, generator, reader, detector, recwarn):
    bench, manual, questions = SimulatedBench(detector=detector), generator == "manual", []
    levels = [-3, -9, -12 if generator == "adf4351" else -16]
    with EmulatedLab(bench, "mxg" if manual else generator, reader, channels=WIRING, pty=os.name == "posix") as lab:
        if manual:
            lab.tables["generator"] = {"driver": "manual", "level": "-3 dBm", "settling": "2 ms"}
            physics_of(bench).change(level=-3, on=True)
        else:
            lab.misconfigure()
            physics_of(bench).change(on=True)
        with open_lab(lab) as meter:
            assert rf_is_on(bench) == manual
            delivered = watch_connector(bench)
            if manual:
                meter.generator.ask = operator(bench, questions)
            calibration = meter.calibrate(part_of(kit), "2.4 GHz", "2.45 GHz", 3, levels=levels)
            sweep = meter.sweep("2.4 GHz", "2.45 GHz", 5)
            assert rf_is_on(bench) == manual
        # A Rigol's errors cannot be cleared, and it is sent the offset commands of its larger relatives.
        errors = [error for instrument in (lab.generator, *lab.readers) for error in getattr(instrument, "errors", ())]
        assert errors == ['-113,"Undefined header"'] * 2 * (generator == "rigol")
        assert not getattr(lab.generator, "eeprom_writes", 0)
    assert np.all(np.abs(sweep.gamma - bench.truth(sweep.frequency)) < 4 * sweep.uncertainty)
    assert manual or {level for _, level in delivered} == set(levels)
    assert sweep.uncertainty.max() < 0.005
    assert not sweep.flag_bits.any()
    assert np.abs(calibration.junction.constants["C"]).max() < 0.1  # so D4 really is the reference
    warned = [str(warning.message) for warning in recwarn if warning.category is SixportWarning]
    assert ["RF is still on" in text for text in warned] == [True] * manual
    assert sum("RF off" in question for question in questions) == manual


@pytest.mark.parametrize("model", RELATIVES)
def test_a_model_with_another_range_serves_up_to_its_end(bench, model):
    lowest, highest = RELATIVES[model].frequencies
    hertz = min(highest, physics_of(bench).band[1])
    with EmulatedLab(bench, model) as lab:
        lab.misconfigure()
        with open_lab(lab) as meter:
            assert meter.generator.frequency_range == (lowest, highest)
            delivered = watch_connector(bench)
            assert check_bench(engine_of(meter).rig, hertz, -3).problems == []
            with pytest.raises(InputError, match="outside the range"):
                check_bench(engine_of(meter).rig, highest + 1e6, -3)
    assert (set(delivered), rf_is_on(bench)) == ({(hertz, -3)}, False)


@pytest.mark.parametrize("switch", SWITCHES)
def test_a_switch_is_characterised_and_then_calibrates_with_no_hands(kit, here, switch):
    bench, band, asked = SimulatedBench(), ("2.4 GHz", "2.4 GHz", 1), []
    with EmulatedLab(bench, switch=switch, settling=0, conversion=0, pty=os.name == "posix") as lab:
        lab.misconfigure()
        physics_of(bench).change(on=True)
        with open_lab(lab) as meter:
            own = meter.characterise("switch.toml", kit, *band)
            meter.calibrate(own, *band, levels=[-3, -9, -16], connect=asked.append)
            sweep = meter.sweep(*band)
        assert [error for part in lab.switches for error in getattr(part, "errors", ())] == []
    assert (asked, set(sweep.load), lab.relays.connected) == ([], {"antenna"}, "antenna")
    assert lab.relays.moves > 20
    assert not lab.relays.moves_with_rf
    assert np.all(np.abs(sweep.gamma - bench.truth(sweep.frequency)) < 4 * sweep.uncertainty)
    assert sweep.uncertainty.max() < 0.01
