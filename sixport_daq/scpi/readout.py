"""The queries that give a sweep's data."""

import numpy as np

from sixport_daq.core.results import Points
from sixport_daq.core.scpi_syntax import ScpiError, choice, quoted, short_form
from sixport_daq.core.two_ports import parameter
from sixport_daq.loop.plan import frequency_grid
from sixport_daq.results.sweep import Sweep
from sixport_daq.scpi.call import Call
from sixport_daq.scpi.traces import FORMATS

_BY_SHORT_FORM = {short_form(name): values for name, values in FORMATS.items()}


def _points(call: Call) -> Points:
    """Of the selected trace. It waits for a sweep that is under way."""
    analyser = call.analyser
    analyser.keep_sweeping()
    call.wait_while(lambda: analyser.measuring)
    result = analyser.result()
    return result if isinstance(result, Sweep) else parameter(result, analyser.traces.selected.parameter)


def _values(call: Call) -> Points:
    """A script written for an analyser asks for no flags, but may well read the error queue."""
    points = _points(call)
    if flagged := np.count_nonzero(points.flag_bits):
        names = " ".join(dict.fromkeys(name for flags in points.flags for name in flags))
        call.analyser.status.report(
            ScpiError(-231, f"Data questionable;{flagged} points are flagged ({names}). See CALC:DATA:FLAG?")
        )
    return points


def complex_data(call: Call) -> bytes:
    gamma = _values(call).gamma
    return call.analyser.transfer.encoded(gamma.real, gamma.imag)


def formatted_data(call: Call, always_two: bool = True) -> bytes:
    columns = _BY_SHORT_FORM[call.analyser.traces.selected.format](_values(call))
    padding = [np.zeros(len(columns[0]))] * (always_two and len(columns) == 1)
    return call.analyser.transfer.encoded(*columns, *padding)


def data(call: Call) -> bytes:
    return complex_data(call) if choice(call.text, "SDATa", "FDATa") == "SDAT" else formatted_data(call, False)


def uncertainty(call: Call) -> bytes:
    return call.analyser.transfer.encoded(_points(call).uncertainty)


def covariance(call: Call) -> bytes:
    matrix = _points(call).covariance
    return call.analyser.transfer.encoded(matrix[:, 0, 0], matrix[:, 0, 1], matrix[:, 1, 1])


def flag_bits(call: Call) -> bytes:
    return call.analyser.transfer.encoded(_points(call).flag_bits.astype(float))


def flag_names(call: Call) -> str:
    return ",".join(quoted(" ".join(flags)) for flags in _points(call).flags)


def frequencies(call: Call) -> bytes:
    """Those that were measured, once there is a sweep: a generator may round them."""
    analyser = call.analyser
    call.wait_while(lambda: analyser.pending)
    if analyser.has_result:
        return analyser.transfer.encoded(analyser.result().frequency)
    settings = analyser.stimulus.checked(analyser.ranges.frequency)
    return analyser.transfer.encoded(frequency_grid(settings.start, settings.stop, settings.points))
