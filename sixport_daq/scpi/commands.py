"""Every header, and what it does. The notation is that of analysers' manuals."""

from collections.abc import Callable
from operator import attrgetter

from sixport_daq.core.scpi_syntax import HERTZ, ScpiError, boolean, choice, quoted, short_form
from sixport_daq.core.two_ports import PARAMETERS
from sixport_daq.core.version import VERSION
from sixport_daq.scpi import readout
from sixport_daq.scpi.call import Call, Reply
from sixport_daq.scpi.stimulus import Range, conflict
from sixport_daq.scpi.traces import FORMATS, MOST_TRACES

Handler = Callable[[Call], Reply]
_POINTS, _AVERAGES, _REGISTER = (1, 20_001), (1, 1000), (0, 255)
_SOURCES = ("IMMediate", "INTernal", "BUS", "MANual")
_BANDWIDTH = (1.0, 1e8)
_LEVEL_UNITS = {"": 1.0, "DBM": 1.0}


def _setting(header: str, path: str, read: Callable[[Call], object]) -> dict[str, Handler]:
    """A command that sets the analyser's attribute at `path`, and the query that gives it."""
    owner, _, name = f"analyser.{path}".rpartition(".")
    return {
        f"{header} <>": lambda call: setattr(attrgetter(owner)(call), name, read(call)),
        f"{header}?": attrgetter(f"analyser.{path}"),
    }


def _number(header: str, name: str, allowed: Callable[[Call], Range], put: Handler) -> dict[str, Handler]:
    """A number of the stimulus. Its query also takes MINimum and MAXimum."""

    def query(call: Call) -> Reply:
        if call.text:
            return allowed(call)[choice(call.text, "MINimum", "MAXimum") == "MAX"]
        return float(getattr(call.analyser.stimulus, name))

    return {f"{header} <>": put, f"{header}? <>": query}


def _fixed(header: str, *only: str) -> dict[str, Handler]:
    """A setting that has one value here. Scripts set it all the same."""

    def check(call: Call) -> None:
        choice(call.text, *only)

    return {f"{header} <>": check, f"{header}?": lambda _: short_form(only[0])}


def _band(call: Call) -> Range:
    return call.analyser.ranges.frequency


def _levels(call: Call) -> Range:
    return call.analyser.ranges.level


def _spans(call: Call) -> Range:
    return 0, _band(call)[1] - _band(call)[0]


def _set_start(call: Call) -> None:
    call.analyser.stimulus.set_start(call.within(_band(call), HERTZ))


def _set_stop(call: Call) -> None:
    call.analyser.stimulus.set_stop(call.within(_band(call), HERTZ))


def _set_centre(call: Call) -> None:
    call.analyser.stimulus.set_centre(call.within(_band(call), HERTZ), _band(call))


def _set_span(call: Call) -> None:
    call.analyser.stimulus.set_span(call.within(_spans(call), HERTZ), _band(call))


def _set_points(call: Call) -> None:
    call.analyser.stimulus.points = call.whole(*_POINTS)


def _set_byte_order(call: Call) -> None:
    call.analyser.transfer.swapped = choice(call.text, "NORMal", "SWAPped") == "SWAP"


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
    call.wait_while(lambda: call.analyser.pending)


def _wait(call: Call) -> None:
    call.wait_while(lambda: call.analyser.pending)


def _trigger(call: Call) -> None:
    call.analyser.trigger(call.client)


def _set_continuous(call: Call, wanted: bool) -> None:
    call.analyser.continuous = wanted
    if wanted:
        call.analyser.owner = call.client


def _set_sweep_mode(call: Call) -> None:
    mode = choice(call.text, "HOLD", "CONTinuous", "SINGle")
    _set_continuous(call, mode == "CONT")
    if mode != "CONT":
        (_trigger if mode == "SING" else _abort)(call)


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


def _set_format(call: Call) -> None:
    kind, *size = call.words or [""]
    kind = choice(kind, "ASCii", "REAL", "REAL32", "REAL64")
    bits = kind[4:] or (size[0].lstrip("+") if size else "64")
    call.analyser.transfer.bits = 0 if kind == "ASC" else int(choice(bits, "32", "64"))


def _define(call: Call) -> None:
    *name, word = call.words or [""]
    if (parameter := choice(word, *PARAMETERS)) != "S11" and call.analyser.controller.state["ports"] == 1:
        raise conflict(f"{parameter} takes a dual six-port, and this bench measures S11")
    if name:
        call.analyser.traces.define(name[0], parameter)
    else:
        call.analyser.traces.numbered(call.trace).parameter = parameter


def _select(call: Call) -> None:
    traces = call.analyser.traces
    traces.select(traces.named(call.words[0]) if call.words else traces.numbered(call.trace))


def _catalogue(call: Call) -> str:
    return quoted(",".join(f"{trace.name},{trace.parameter}" for trace in call.analyser.traces.all) or "NO CATALOG")


def _completed(call: Call) -> int:
    _wait(call)
    return 1


def _calibrated(call: Call) -> bool:
    return call.analyser.controller.calibration is not None


_FREQUENCY, _AVERAGE, _TRACE = "[SENSe#]:FREQuency", "[SENSe#]:AVERage", "CALCulate#:PARameter#"
_DATA = "CALCulate#[:SELected]:DATA"

# "<>" marks a header that takes parameters.
COMMANDS: dict[str, Handler] = {
    "*IDN?": lambda _: f"sixport-daq,six-port reflectometer,0,{VERSION}",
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
    **_setting("*ESE", "status.events_enabled", lambda call: call.whole(*_REGISTER)),
    **_setting("*SRE", "status.service_enabled", lambda call: call.whole(*_REGISTER)),
    "SYSTem:PRESet": _reset,
    "SYSTem:VERSion?": lambda _: "1999.0",
    "SYSTem:ERRor[:NEXT]?": lambda call: call.analyser.status.next_error(),
    "SYSTem:ERRor:ALL?": lambda call: call.analyser.status.all_errors(),
    "SYSTem:ERRor:COUNt?": lambda call: len(call.analyser.status.errors),
    **_number(f"{_FREQUENCY}:STARt", "start", _band, _set_start),
    **_number(f"{_FREQUENCY}:STOP", "stop", _band, _set_stop),
    **_number(f"{_FREQUENCY}:CENTer", "centre", _band, _set_centre),
    **_number(f"{_FREQUENCY}:SPAN", "span", _spans, _set_span),
    **_number("[SENSe#]:SWEep:POINts", "points", lambda _: _POINTS, _set_points),
    **_number("SOURce#:POWer#[:LEVel][:IMMediate][:AMPLitude]", "level", _levels, _set_level),
    f"{_FREQUENCY}:DATA?": readout.frequencies,
    "[SENSe#]:X[:VALues]?": readout.frequencies,
    "CALCulate#:X[:VALues]?": readout.frequencies,
    **_fixed("[SENSe#]:SWEep:TYPE", "LINear"),
    **_setting(f"{_AVERAGE}[:STATe]", "stimulus.averaging", lambda call: boolean(call.text)),
    **_setting(f"{_AVERAGE}:COUNt", "stimulus.averages", lambda call: call.whole(*_AVERAGES)),
    **_fixed(f"{_AVERAGE}:MODE", "POINt", "SWEep"),
    f"{_AVERAGE}:CLEar": lambda _: None,  # each sweep averages afresh
    **_setting("[SENSe#]:BANDwidth[:RESolution]", "bandwidth", lambda call: call.within(_BANDWIDTH, HERTZ)),
    **_setting("[SENSe#]:BWIDth[:RESolution]", "bandwidth", lambda call: call.within(_BANDWIDTH, HERTZ)),
    **_fixed("[SENSe#]:CORRection[:STATe]", "ON", "1"),
    "[SENSe#]:CORRection[:STATe]?": _calibrated,
    "OUTPut#[:STATe] <>": _set_output,
    "OUTPut#[:STATe]?": lambda call: call.analyser.output,
    "INITiate#[:IMMediate]": _trigger,
    "INITiate#:CONTinuous <>": lambda call: _set_continuous(call, boolean(call.text)),
    "INITiate#:CONTinuous?": lambda call: call.analyser.continuous,
    "[SENSe#]:SWEep:MODE <>": _set_sweep_mode,
    "[SENSe#]:SWEep:MODE?": lambda call: "CONT" if call.analyser.continuous else "HOLD",
    "ABORt": _abort,
    "TRIGger[:SEQuence][:IMMediate]": _trigger,
    "TRIGger[:SEQuence]:SINGle": _trigger,
    **_setting("TRIGger[:SEQuence]:SOURce", "source", lambda call: choice(call.text, *_SOURCES)),
    "FORMat[:DATA] <>": _set_format,
    "FORMat[:DATA]?": lambda call: f"REAL,{bits}" if (bits := call.analyser.transfer.bits) else "ASC,0",
    "FORMat:BORDer <>": _set_byte_order,
    "FORMat:BORDer?": lambda call: "SWAP" if call.analyser.transfer.swapped else "NORM",
    f"{_TRACE}[:DEFine][:EXTended] <>": _define,
    f"{_TRACE}:SDEFine <>": _define,
    f"{_TRACE}:DEFine?": lambda call: call.analyser.traces.numbered(call.trace).parameter,
    f"{_TRACE}:SELect <>": _select,
    f"{_TRACE}:SELect?": lambda call: quoted(call.analyser.traces.selected.name),
    f"{_TRACE}:CATalog[:EXTended]?": _catalogue,
    f"{_TRACE}:COUNt <>": lambda call: call.analyser.traces.resize(call.whole(1, MOST_TRACES)),
    f"{_TRACE}:COUNt?": lambda call: len(call.analyser.traces.all),
    f"{_TRACE}:DELete:ALL": lambda call: call.analyser.traces.all.clear(),
    f"{_TRACE}:DELete[:NAME] <>": lambda call: call.analyser.traces.delete("".join(call.words)),
    **_setting("CALCulate#[:SELected]:FORMat", "traces.selected.format", lambda call: choice(call.text, *FORMATS)),
    f"{_DATA}? <>": readout.data,
    f"{_DATA}:SDATa?": readout.complex_data,
    f"{_DATA}:FDATa?": readout.formatted_data,
    f"{_DATA}:UNCertainty?": readout.uncertainty,
    f"{_DATA}:COVariance?": readout.covariance,
    f"{_DATA}:FLAGs?": readout.flag_bits,
    f"{_DATA}:FLAGs:NAMes?": readout.flag_names,
    "DISPlay:WINDow#:SPLit?": lambda _: "D1",
}
