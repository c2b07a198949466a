"""Finding the kind of detector, and doubting the one that is given."""

from dataclasses import replace

import numpy as np
import pytest

from sixport_daq import CalibrationRejected, InputError, calibrate
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.bench import SimulatedDualBench
from tests.benches import read_kit, standards_of
from tests.benchmarks.detectors import said
from tests.calibration.test_dual import SOLT
from tests.correlators import LOG_PARTS, correlator
from tests.helpers import BAND, LEVELS

AD8307 = LOG_PARTS["AD8307"] | {"log_ripple": 0.3}


def in_volts(kind, kit, levels=LEVELS, **options):
    readings = read_kit(SimulatedBench(detector=kind), kit, BAND[:1], levels, **options)
    return replace(readings, values=1000 * readings.values, unit="V") if kind == "power" else readings


@pytest.mark.parametrize("kind", ["diode", "log", "power"])
def test_the_kind_is_found_and_told(kit, kind):
    calibration = calibrate(in_volts(kind, kit), kit)
    assert calibration.settings["detector"] == kind
    assert f"the readings are those of {kind} detectors." in calibration.notes


@pytest.mark.parametrize(("kind", "dark"), [("diode", False), ("log", False), ("log", True)])
def test_the_kind_is_found_on_a_correlator_at_one_level(kind, dark):
    made = correlator(detector=kind, **AD8307)
    readings = made.standards if dark else made.standards[~made.standards.dark]
    assert calibrate(readings, made.kit).settings["detector"] == kind


def test_the_kind_is_found_on_a_dual_six_port():
    readings = read_kit(SimulatedDualBench(detector="log"), SOLT, BAND[:1], LEVELS[::2])
    assert calibrate(readings, SOLT).settings["detector"] == "log"


@pytest.mark.parametrize(("kind", "stated"), [("log", "diode"), ("diode", "power")])
def test_a_kind_that_fits_far_better_than_the_stated_one_is_named(kit, kind, stated):
    words = said(in_volts(kind, kit), kit, stated)[1]
    assert f"Give --detector {kind}" in words
    assert "to blame" not in words


def test_a_recorded_kind_is_doubted_too():
    made = correlator(detector="log", **AD8307)
    assert (
        "Give --detector log" in said(replace(made.standards, metadata={"bench": {"law": "diode"}}), made.kit, None)[1]
    )


@pytest.mark.parametrize(("kind", "stated"), [("diode", None), ("log", "log")])
def test_a_wrong_standard_is_not_put_down_to_the_kind(kit, kind, stated):
    right = standards_of(kit)["open"]
    with pytest.raises(CalibrationRejected) as rejected:
        calibrate(in_volts(kind, kit, instead={"open": lambda f: right(f) * np.exp(0.5j)}), kit, detector=stated)
    assert rejected.value.suspects == ("open",)


def test_diodes_that_hardly_respond_are_not_taken_for_log_detectors(kit):
    with pytest.raises(InputError, match="hardly rise above the dark"):
        calibrate(in_volts("diode", kit, levels=[-55]), kit)
