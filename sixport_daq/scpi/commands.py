"""The headers of status, stimulus, trigger and transfer, and what they do, in the notation of analysers' manuals."""

import math
from collections.abc import Callable

from sixport_daq.core.scpi_syntax import HERTZ, ScpiError, boolean, choice, quoted
from sixport_daq.core.version import VERSION
from sixport_daq.scpi.analyser import Range, conflict
from sixport_daq.scpi.call import ENA, ZVA, Call, Handler, Reply, fixed, fixed_number, setting

_POINTS, _AVERAGES, _REGISTER = (1, 20_001), (1, 1000), (0, 255)
_SOURCES = ("IMMediate", "INTernal", "BUS", "MANual")
_BANDWIDTH, _SECONDS, _GROUPS = (1.0, 1e8), (0.0, 1e9), (1, 2_000_000)
_IMPEDANCE = "[SENSe#]:CORRection:IMPedance[:INPut][:MAGNitude]"
_AVERAGE = "[SENSe#]:AVERage"
_LEVEL_UNITS = {"": 1.0, "DBM": 1.0}


def _number(header: str, name: str, allowed: Callable[[Call], Range], put: Handler) -> dict[str, Handler]:
    """A number of the stimulus. Its query also takes MINimum and MAXimum."""

    def query(call: Call) -> Reply:
        if call.text:
            return allowed(call)[choice(call.text, "MINimum", "MAXimum") == "MAX"]
        return float(getattr(call.analyser.stimulus, name))

    return {f"{header} <>": put, f"{header}? <>": query}


def _band(call: Call) -> Range:
    return call.analyser.ranges.frequency


def _levels(call: Call) -> Range:
    return call.analyser.ranges.level


def _spans(call: Call) -> Range:
    return 0, _band(call)[1] - _band(call)[0]


def _frequency(node: str, name: str, allowed: Callable[[Call], Range] = _band) -> dict[str, Handler]:
    def put(call: Call) -> None:
        call.analyser.stimulus.set_frequency(name, call.within(allowed(call), HERTZ), _band(call))

    return _number(f"[SENSe#]:FREQuency:{node}", name, allowed, put)


def _set_points(call: Call) -> None:
    call.analyser.stimulus.points = call.whole(*_POINTS)


def _set_level(call: Call) -> None:
    ranges = call.analyser.ranges
    level = call.within(ranges.level, _LEVEL_UNITS)
    if ranges.only_levels and level not in ranges.only_levels:
        raise ScpiError(-224, f"Illegal parameter value;the levels are {' '.join(map(str, ranges.only_levels))} dBm")
    call.analyser.stimulus.level = level


def _reset(call: Call) -> None:
    analyser = call.analyser
    _abort(call)
    if analyser.controller.state.get("fault"):
        call.wait_for(analyser.controller.reconnect)
    analyser.preset()


def _abort(call: Call) -> None:
    call.analyser.abort()
    _wait(call)


def _wait(call: Call) -> None:
    call.wait_while(lambda: call.analyser.pending)


def _trigger(call: Call) -> None:
    call.analyser.trigger(call.client)


def _set_continuous(call: Call, wanted: bool) -> None:
    call.analyser.continuous = wanted
    if wanted:
        call.analyser.owner = call.client


def _set_sweep_mode(call: Call) -> None:
    analyser, mode = call.analyser, choice(call.text, "HOLD", "CONTinuous", "SINGle", "GROups")
    if mode == "GRO" and analyser.group_count > analyser.stimulus.wanted().averages:
        raise conflict("a group is one sweep with all its averages. Set SENS:SWE:GRO:COUN to their number")
    _set_continuous(call, mode == "CONT")
    if mode == "HOLD":
        _abort(call)
    elif mode != "CONT":
        _trigger(call)
        analyser.triggered_as = mode


def _sweep_mode(call: Call) -> str:
    """Drivers ask until a single sweep has given way to HOLD."""
    analyser = call.analyser
    return "CONT" if analyser.continuous else analyser.triggered_as if analyser.pending else "HOLD"


def _set_sweep_time(call: Call) -> None:
    """Zero asks for the fastest sweep, and drivers put back the time that they were told."""
    if call.within(_SECONDS, {"": 1.0, "S": 1.0, "MS": 1e-3}) not in (0, call.analyser.pace.told):
        raise conflict("the instruments set the pace. Change the points or the averages")


def _set_output(call: Call) -> None:
    """Off also stops whatever the page runs, and is done only when RF is off."""
    analyser = call.analyser
    analyser.output = boolean(call.text)
    if not analyser.output:
        analyser.abort()
        call.wait_for(analyser.controller.stop)
        if (rf := analyser.controller.state["rf"]) in ("manual", "unknown"):
            cause = "the generator is switched by hand" if rf == "manual" else "the generator does not answer"
            raise ScpiError(-240, f"Hardware error;RF may be on, as {cause}. Switch it off there")


def _impedance(call: Call) -> float:
    calibration = call.analyser.controller.calibration
    return calibration.z0 if calibration else 50.0


def _set_impedance(call: Call) -> None:
    if call.within((0, math.inf), {"": 1.0, "OHM": 1.0}) != (ohms := _impedance(call)):
        raise conflict(f"results refer to the {ohms:g} ohm of the calibration's kit")


def _set_format(call: Call) -> None:
    kind, *size = call.words or [""]
    kind = choice(kind, "ASCii", "REAL", "REAL32", "REAL64")
    bits = kind[4:] or (size[0].lstrip("+") if size else "64")
    call.analyser.transfer.bits = 0 if kind == "ASC" else int(choice(bits, "32", "64"))


def _format(call: Call) -> str:
    if call.family == ENA:
        return {0: "ASC", 32: "REAL32", 64: "REAL"}[call.analyser.transfer.bits]
    return f"REAL,{bits}" if (bits := call.analyser.transfer.bits) else "ASC,0"


def _identity(call: Call) -> str:
    return (", " if call.family == ENA else ",").join(["sixport-daq", "six-port reflectometer", "0", VERSION])


def _source(call: Call) -> str:
    return "INT" if (call.family, call.analyser.source) == (ENA, "IMM") else call.analyser.source


def _only_asked_by(family: str, reply: int) -> Handler:
    def query(call: Call) -> int:
        call.analyser.families[call.client] = family
        return reply

    return query


idle_channel = _only_asked_by(ENA, 0)


def _completed(call: Call) -> int:
    _wait(call)
    return 1


# "<>" marks a header that takes parameters.
COMMANDS: dict[str, Handler] = {
    "*IDN?": _identity,
    "*RST": _reset,
    "*CLS": lambda call: call.analyser.status.clear(),
    "*OPC": lambda call: setattr(call.analyser.status, "completion_asked", True),
    "*OPC?": _completed,
    "*WAI": _wait,
    "*TRG": _trigger,
    "*TST?": lambda call: bool(call.analyser.controller.state.get("fault")),
    "*OPT?": lambda _: 0,
    "*ESR?": lambda call: call.analyser.status.take_events(),
    "*STB?": lambda call: call.analyser.status.byte(),
    **setting("*ESE", "status.events_enabled", lambda call: call.whole(*_REGISTER)),
    **setting("*SRE", "status.service_enabled", lambda call: call.whole(*_REGISTER)),
    "SYSTem:PRESet": _reset,
    "SYSTem:VERSion?": lambda _: "1999.0",
    "SYSTem:ERRor[:NEXT]?": lambda call: call.analyser.status.next_error(),
    "SYSTem:ERRor:ALL?": lambda call: call.analyser.status.all_errors(),
    "SYSTem:ERRor:COUNt?": lambda call: len(call.analyser.status.errors),
    **_frequency("STARt", "start"),
    **_frequency("STOP", "stop"),
    **_frequency("CENTer", "centre"),
    **_frequency("SPAN", "span", _spans),
    **_number("[SENSe#]:SWEep:POINts", "points", lambda _: _POINTS, _set_points),
    **_number("SOURce#:POWer#[:LEVel][:IMMediate][:AMPLitude]", "level", _levels, _set_level),
    **fixed_number("SOURce#:POWer#:ATTenuation", 0, {"": 1.0, "DB": 1.0}),
    **fixed("[SENSe#]:SWEep:TYPE", "LINear"),
    **setting(f"{_AVERAGE}[:STATe]", "stimulus.averaging", lambda call: boolean(call.text)),
    **setting(f"{_AVERAGE}:COUNt", "stimulus.averages", lambda call: call.whole(*_AVERAGES)),
    **fixed(f"{_AVERAGE}:MODE", "POINt", "SWEep"),
    f"{_AVERAGE}:CLEar": lambda _: None,  # each sweep averages afresh
    **setting("[SENSe#]:BANDwidth[:RESolution]", "bandwidth", lambda call: call.within(_BANDWIDTH, HERTZ)),
    **setting("[SENSe#]:BWIDth[:RESolution]", "bandwidth", lambda call: call.within(_BANDWIDTH, HERTZ)),
    **fixed("[SENSe#]:CORRection[:STATe]", "ON", "1"),
    "[SENSe#]:CORRection[:STATe]?": lambda call: call.analyser.controller.calibration is not None,
    f"{_IMPEDANCE} <>": _set_impedance,
    f"{_IMPEDANCE}?": _impedance,
    "OUTPut#[:STATe] <>": _set_output,
    "OUTPut#[:STATe]?": lambda call: call.analyser.output,
    "INITiate#[:IMMediate]": _trigger,
    "INITiate#:CONTinuous <>": lambda call: _set_continuous(call, boolean(call.text)),
    "INITiate#:CONTinuous?": lambda call: call.analyser.continuous,
    "[SENSe#]:SWEep:MODE <>": _set_sweep_mode,
    "[SENSe#]:SWEep:MODE?": _sweep_mode,
    **setting("[SENSe#]:SWEep:GROups:COUNt", "group_count", lambda call: call.whole(*_GROUPS)),
    "[SENSe#]:SWEep:TIME <>": _set_sweep_time,
    "[SENSe#]:SWEep:TIME?": lambda call: call.analyser.pace.estimate(call.analyser.stimulus.wanted()),
    **fixed("[SENSe#]:SWEep:TIME:AUTO", "1", "ON"),
    "ABORt": _abort,
    "TRIGger[:SEQuence][:IMMediate]": _trigger,
    "TRIGger[:SEQuence]:SINGle": _trigger,
    **setting("TRIGger[:SEQuence]:SOURce", "source", lambda call: choice(call.text, *_SOURCES)),
    "TRIGger[:SEQuence]:SOURce?": _source,
    **setting("TRIGger[:SEQuence]:SCOPe", "scope", lambda call: choice(call.text, "ALL", "ACTive", "CURRent")),
    **fixed("TRIGger[:SEQuence]:AVERage", "1", "ON"),
    "FORMat[:DATA] <>": _set_format,
    "FORMat[:DATA]?": _format,
    **setting("FORMat:BORDer", "transfer.byte_order", lambda call: choice(call.text, "NORMal", "SWAPped")),
    "DISPlay[:WINDow#]:SPLit?": lambda _: "D1",
    # There is one channel, and each family has its own way to ask.
    "SYSTem:ACTive:CHANnel?": lambda _: 1,
    "SYSTem:CHANnels:CATalog?": lambda _: quoted("1"),
    "SERVice:CHANnel:ACTive?": lambda _: 1,
    "SERVice:CHANnel:COUNt?": _only_asked_by(ENA, 1),
    **fixed_number("INSTrument:NSELect", 1),
    "INSTrument:NSELect?": _only_asked_by(ZVA, 1),
    "SYSTem:CAPability:HARDware:PORTs:COUNt?": lambda call: call.analyser.ports,
    "SERVice:PORT:COUNt?": lambda call: call.analyser.ports,
    "INSTrument:PORT:COUNt?": lambda call: call.analyser.ports,
}
