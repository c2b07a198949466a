"""A capture comes from a file or from a bench, and each has its own options."""

import pytest

from sixport_daq import InputError
from sixport_daq.cli.capturing import CaptureOptions
from tests.helpers import SAMPLES


@pytest.mark.parametrize(
    ("path", "bench_file", "options", "message"),
    [
        (None, None, {}, "either a capture's file, or --bench"),
        (None, "sim", {"rate": "5"}, "--rate describes a capture's file"),
        (None, "sim", {"record": "c.wav"}, "saved as .csv"),
        ("c.csv", None, {"count": 5}, "--count is for a capture that is taken with --bench"),
        ("c.csv", None, {}, "c.csv: cannot read it"),
        (SAMPLES / "2" / "capture.csv", None, {"frequency": "24GHz"}, "taken at 2.4 GHz, not 24 GHz"),
    ],
)
def test_options_that_do_not_fit(here, path, bench_file, options, message):
    options = dict(options)
    frequency = options.pop("frequency", None)
    with pytest.raises(InputError, match=message):
        CaptureOptions(bench=bench_file, **options).open(path, frequency, None)
