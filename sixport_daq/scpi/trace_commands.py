"""The headers that define traces and read their data. Analysers address a trace by name, by place or by number."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.results import Points, parameter
from sixport_daq.core.scpi_syntax import ScpiError, choice, quoted, short_form
from sixport_daq.core.transmission import group_delay
from sixport_daq.loop.plan import frequency_grid
from sixport_daq.scpi.analyser import conflict
from sixport_daq.scpi.call import ENA, Call, Handler, Reply, fixed, fixed_number, setting
from sixport_daq.scpi.traces import FORMATS, MOST_TRACES, AnalyserTrace, parts

_BY_SHORT_FORM = {short_form(name): values for name, values in FORMATS.items()}
_PAIRS = {"RI": "POL", "MA": "PLIN", "DB": "PLOG"}  # Touchstone's formats, and the same ones of a trace


def _measured(call: Call, names: list[str]) -> list[Points]:
    """These parameters of one sweep. It waits for a sweep that is under way."""
    analyser = call.analyser
    analyser.keep_sweeping()
    call.wait_while(lambda: analyser.measuring)
    result = analyser.result()
    return [parameter(result, name) for name in names]


def _points(call: Call, formatted: bool = False) -> Points:
    """Of the trace that the command addresses."""
    trace = call.trace
    [points] = _measured(call, [trace.parameter])
    for changed, entry in trace.refusals.items():
        if call.analyser.status.unread(entry) and (formatted or changed != "format"):
            raise conflict(f"the trace's {changed} was refused. Read that error first")
    if formatted and trace.format == "GDEL":
        return replace(points, flag_bits=group_delay(points).flag_bits)
    return points


def _noting_flags(call: Call, points: Points) -> Points:
    """A script written for an analyser asks for no flags, but may well read the error queue."""
    if flagged := np.count_nonzero(points.flag_bits):
        names = " ".join(dict.fromkeys(name for flags in points.flags for name in flags))
        text = f"Data questionable;{flagged} points are flagged ({names}). See CALC:DATA:FLAG?"
        call.analyser.status.report(ScpiError(-231, text))
    return points


def _several(call: Call, names: list[str]) -> list[Points]:
    measured = _measured(call, names)
    _noting_flags(call, measured[0])  # a point's flags hold for all its parameters
    return measured


def _complex_data(call: Call) -> Reply:
    return parts(_noting_flags(call, _points(call)).gamma)


def _formatted(call: Call) -> tuple[Array, ...]:
    points, name = _noting_flags(call, _points(call, formatted=True)), call.trace.format
    with np.errstate(all="ignore"):
        return parts(points.impedance) if (call.family, name) == (ENA, "SMIT") else _BY_SHORT_FORM[name](points)


def _formatted_pairs(call: Call) -> Reply:
    """A format with one value is padded with zeros."""
    first, *second = _formatted(call)
    return first, second[0] if second else np.zeros(len(first))


def _data(call: Call) -> Reply:
    return _complex_data(call) if choice(call.text, "SDATa", "FDATa") == "SDAT" else _formatted(call)


def _in_turn(call: Call, names: list[str]) -> Reply:
    """Each parameter's whole sweep in turn."""
    return parts(np.concatenate([one.gamma for one in _several(call, names)]))


def _group(call: Call) -> Reply:
    choice(call.text, "SDATa")
    if not (names := call.analyser.traces.group):
        raise conflict("there is no group. Send CALC:PAR:DEF:SGR")
    return _in_turn(call, names)


def _snp(call: Call) -> Reply:
    """The columns of a Touchstone file, one after the other: so S21 comes before S12.

    scikit-rf's PNA driver, which shows itself by its traces' names, takes S12 to come first.
    """
    analyser, names = call.analyser, call.between_ports()
    if not any(trace.name == "CH1_SKRF_S12" for trace in analyser.traces.all):
        names = [f"S{name[2]}{name[1]}" for name in names]
    measured, pair = _several(call, names), _BY_SHORT_FORM[_PAIRS[analyser.transfer.pairs]]
    columns = [measured[0].frequency, *(column for points in measured for column in pair(points))]
    return (np.concatenate(columns),)


def _flagged(call: Call) -> Points:
    """A group delay has flags of its own."""
    return _points(call, formatted=call.trace.format == "GDEL")


def _power_scale(call: Call) -> str:
    _measured(call, [])
    return "ABS" if call.analyser.power().absolute else "REL"


def _power_data(call: Call, column: str) -> Reply:
    """Port 1's, whichever trace is selected. A script that takes relative power for dBm may read the error queue."""
    _several(call, ["S11"])
    if not (power := call.analyser.power()).absolute:
        text = "Data questionable;power is relative, as the calibration has no power sensor. See CALC:DATA:POW:SCAL?"
        call.analyser.status.report(ScpiError(-231, text))
    return (getattr(power, column),)


def _frequencies(call: Call) -> Reply:
    """Those that were measured, once there is a sweep: a generator may round them."""
    analyser = call.analyser
    call.wait_while(lambda: analyser.pending)
    if analyser.has_result:
        return (analyser.result().frequency,)
    settings = analyser.stimulus.checked(analyser.ranges.frequency)
    return (frequency_grid(settings.start, settings.stop, settings.points),)


@contextmanager
def _changing(call: Call, changed: str, traces: list[AnalyserTrace]) -> Iterator[None]:
    """The traces remember a refusal, as a driver that reads no errors would take their old data for the new."""
    try:
        yield
    except ScpiError as error:
        for trace in traces:
            trace.refusals[changed] = call.analyser.status.entry(error)
        raise
    for trace in traces:
        trace.refusals.pop(changed, None)


def _set_parameter(call: Call) -> None:
    with _changing(call, "parameter", [call.trace]):
        call.trace.parameter = call.parameter("".join(call.words))


def _set_format(call: Call) -> None:
    with _changing(call, "format", [call.trace]):
        call.trace.format = choice(call.text, *FORMATS)


def _define(call: Call) -> None:
    if len(words := call.words) < 2:
        _set_parameter(call)
        return
    traces = call.analyser.traces
    with _changing(call, "parameter", [trace for trace in traces.all if trace.name == words[0]]):
        traces.define(words[0], call.parameter(words[-1]))


def _select(call: Call) -> None:
    traces = call.analyser.traces
    with _changing(call, "selection", traces.all):
        traces.select(traces.named(call.words[0]) if call.words else call.trace)


def _select_measurement(call: Call) -> None:
    traces = call.analyser.traces
    with _changing(call, "selection", traces.all):
        traces.select(traces.measurement(call.whole(1, MOST_TRACES)))


def _catalogue(call: Call) -> str:
    traces = call.analyser.traces.all
    return call.quoted(",".join(f"{trace.name},{trace.parameter}" for trace in traces) or "NO CATALOG")


def _measurements(call: Call) -> str:
    choice(call.text or "1", "1")  # the channel
    return quoted(",".join(map(str, sorted(trace.measurement for trace in call.analyser.traces.all))) or "EMPTY")


def _check_source_port(call: Call) -> None:
    if choice(call.text, "1", "2") != (parameter := call.trace.parameter)[2]:
        raise conflict(f"{parameter} is driven from port {parameter[2]}")


def _define_group(call: Call) -> None:
    call.analyser.traces.group = []  # a refused group must not be read as the one before
    call.analyser.traces.group = call.between_ports()


_ALL, _ONE, _DELAY = "CALCulate#:PARameter", "CALCulate#:PARameter#", "CALCulate#[:SELected]:CORRection:EDELay"
_SELECTED, _PLACED, _NUMBERED = "CALCulate#[:SELected]", "CALCulate#:TRACe#", "CALCulate#:MEASure#"
_POWER = f"{_SELECTED}:DATA:POWer"

TRACE_COMMANDS: dict[str, Handler] = {
    f"{_ONE}[:DEFine][:EXTended] <>": _define,
    f"{_ONE}:SDEFine <>": _define,
    f"{_ONE}:DEFine?": lambda call: call.trace.parameter,
    f"{_ALL}:MODify[:EXTended] <>": _set_parameter,
    f"{_NUMBERED}:PARameter <>": _set_parameter,
    f"{_NUMBERED}:PARameter?": lambda call: quoted(call.trace.parameter),
    f"{_ONE}:SPORt <>": _check_source_port,
    f"{_ONE}:SPORt?": lambda call: call.trace.parameter[2],
    f"{_ONE}:SELect <>": _select,
    f"{_ONE}:SELect?": lambda call: call.quoted(call.analyser.traces.selected_name),
    "SYSTem:ACTive:MEASurement?": lambda call: quoted(call.analyser.traces.selected_name),
    f"{_ALL}:MNUMber[:SELect] <>": _select_measurement,
    f"{_ALL}:MNUMber[:SELect]?": lambda call: call.trace.measurement,
    "SERVice:CHANnel#:TRACe:ACTive?": lambda call: call.analyser.traces.all.index(call.trace) + 1,
    f"{_ONE}:CATalog[:EXTended]?": _catalogue,
    "SYSTem:MEASurement:CATalog? <>": _measurements,
    "DISPlay:WINDow#:CATalog?": _measurements,
    f"{_ONE}:COUNt <>": lambda call: call.analyser.traces.resize(call.whole(1, MOST_TRACES)),
    f"{_ONE}:COUNt?": lambda call: len(call.analyser.traces.all),
    f"{_ONE}:DELete:ALL": lambda call: call.analyser.traces.all.clear(),
    f"{_ONE}:DELete[:NAME] <>": lambda call: call.analyser.traces.delete("".join(call.words)),
    **fixed_number(f"{_DELAY}:TIME", 0),
    **fixed_number(f"{_DELAY}:DISTance", 0),
    **fixed(f"{_DELAY}:DISTance:UNIT", "METer"),
    f"{_ALL}:DEFine:SGRoup <>": _define_group,
    "CALCulate#:DATA:SGRoup? <>": _group,
    "CALCulate#:DATA:SNP:PORTs? <>": _snp,
    "[SENSe#]:DATA:CORRdata? <>": lambda call: _in_turn(call, [call.parameter("".join(call.words))]),
    **setting("MMEMory:STORe:TRACe:FORMat:SNP", "transfer.pairs", lambda call: choice(call.text, *_PAIRS)),
    **{f"{node}:X[:VALues]?": _frequencies for node in ("[SENSe#]", "CALCulate#", _NUMBERED)},
    "[SENSe#]:FREQuency:DATA?": _frequencies,
    f"{_SELECTED}:DATA? <>": _data,
    f"{_POWER}:INCident?": partial(_power_data, column="incident"),
    f"{_POWER}:INCident:UNCertainty?": partial(_power_data, column="u_incident"),
    f"{_POWER}:ABSorbed?": partial(_power_data, column="absorbed"),
    f"{_POWER}:ABSorbed:UNCertainty?": partial(_power_data, column="u_absorbed"),
    f"{_POWER}:SCALe?": _power_scale,
}
for _trace in (_SELECTED, _PLACED, _NUMBERED):
    TRACE_COMMANDS |= {
        f"{_trace}:FORMat <>": _set_format,
        f"{_trace}:FORMat?": lambda call: call.trace.format,
        f"{_trace}:DATA:SDATa?": _complex_data,
        f"{_trace}:DATA:FDATa?": _formatted if _trace == _NUMBERED else _formatted_pairs,
        f"{_trace}:DATA:UNCertainty?": lambda call: (_points(call).uncertainty,),
        f"{_trace}:DATA:COVariance?": lambda call: tuple(_points(call).covariance[:, [0, 0, 1], [0, 1, 1]].T),
        f"{_trace}:DATA:FLAGs?": lambda call: (_flagged(call).flag_bits.astype(float),),
        f"{_trace}:DATA:FLAGs:NAMes?": lambda call: ",".join(quoted(" ".join(one)) for one in _flagged(call).flags),
    }
