"""The verdict's short lines, and the symmetries of kits."""

from dataclasses import replace

import numpy as np

from sixport_daq import Calibration, Kit, calibrate
from sixport_daq.calibration.stored.assessment import assess
from sixport_daq.calibration.stored.calibration import record_of
from sixport_daq.calibration.stored.devices import mix_ups
from sixport_daq.core.notes import Note, NoteKind
from sixport_daq.sim import SimulatedBench
from tests.benches import read_kit
from tests.helpers import SAMPLES, kit_readings, make_kit, true_gammas, try_out

ONE = np.array([2.4e9])


def test_a_mix_up_that_is_named_passes_and_maps_gamma_as_predicted(bench):
    kit = Kit.load("coaxial")
    found = mix_ups(record_of(calibrate(kit_readings(bench, kit, ONE), kit, detector="diode")))
    (symmetry,), gamma = found.symmetries, true_gammas(kit, ONE)
    swapped = {a: gamma[b] for pair in symmetry.cycles for a, b in (pair, pair[::-1])}
    wrong = calibrate(kit_readings(bench, kit, ONE, **swapped), kit, detector="diode")
    right = try_out(bench, calibrate(kit_readings(bench, kit, ONE), kit, detector="diode")).sweep.gamma
    measured = try_out(bench, wrong).sweep.gamma
    assert np.abs(measured - right).max() > 0.5 and np.abs(measured - symmetry(right[None])).max() < 0.05
    assert found.devices == ["100ohm"]


def test_a_kit_with_a_mismatch_has_no_symmetry(calibration):
    assert assess(record_of(calibration)).cautions == ()


def test_two_ports_cannot_tell_an_ideal_short_from_an_open():
    record = record_of(Calibration.load(SAMPLES / "2" / "dual.cal"))
    standards = {name: {"kind": name} for name in ("short", "open", "load", "thru")}
    for c0, swaps in ((0.0, ["'short' with 'open'"]), (3e-13, [])):
        kit = make_kit(0.005, **standards | {"open": {"kind": "open", "c0": c0}})
        other = replace(record, kit=kit, findings=replace(record.findings, names=list(standards)))
        assert [one.words() for one in mix_ups(other).symmetries] == swaps


def test_the_remedy_follows_the_budget(kit):
    def remedy(effects, kit=kit):
        return assess(
            record_of(calibrate(read_kit(SimulatedBench(effects=effects), kit, ONE), kit, detector="diode"))
        ).remedy

    assert "finer ADC" in remedy({"adc_bits": 10, "adc_noise": "0 V"})
    assert "average more" in remedy({"adc_noise": "0.5 mV"})
    assert "torque" in remedy({}, replace(kit, repeatability=0.01))
    assert "better-known standards" in remedy({}, Kit.load("drawer"))


def test_readings_that_are_left_out_show_and_so_does_a_new_note(bench, kit):
    readings = kit_readings(bench, kit, ONE)
    record = record_of(calibrate(replace(readings, flags=1 * (np.arange(len(readings)) == 0)), kit, detector="diode"))
    record.findings.notes.append("mains hum is about 3 mV. Average over whole periods.")
    assert assess(record).cautions == ("1 saturated or flagged readings are left out.", "Mains hum is about 3 mV.")


def test_the_verdict_goes_by_a_notes_data_and_keeps_it_in_the_file(here):
    record = record_of(Calibration.load(SAMPLES / "2" / "calibration.cal"))
    assert "warm up" in assess(record).remedy  # its notes are plain text, so the budget decides
    record.findings.notes[:] = [Note("any words at all", "In short.", NoteKind.EXCESS_VARIANCE, "mend it")]
    Calibration(record).save("again.cal")
    assert Calibration.load("again.cal").verdict.splitlines()[1:] == ["Would help most: mend it.", "In short."]
