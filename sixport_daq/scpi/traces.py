"""Which parameter is read, in which format, and as which bytes."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.results import Points
from sixport_daq.core.scpi_syntax import ScpiError
from sixport_daq.core.transmission import group_delay
from sixport_daq.summaries.sweep import unwrapped_phase

MOST_TRACES = 16
_NOT_A_NUMBER, _INFINITY = 9.91e37, 9.9e37  # how SCPI writes them as text


def parts(values: Array) -> tuple[Array, Array]:
    return values.real, values.imag


# A format's values: one array, or two. As on a PNA, SMITh gives Γ itself to a program.
FORMATS: dict[str, Callable[[Points], tuple[Array, ...]]] = {
    "MLOGarithmic": lambda points: (-points.return_loss,),
    "MLINear": lambda points: (np.abs(points.gamma),),
    "PHASe": lambda points: (points.phase,),
    "SWR": lambda points: (points.vswr,),
    "REAL": lambda points: (points.gamma.real,),
    "IMAGinary": lambda points: (points.gamma.imag,),
    "UPHase": lambda points: (unwrapped_phase(points),),
    "PPHase": lambda points: (points.phase % 360,),
    "GDELay": lambda points: (group_delay(points).delay,),
    **dict.fromkeys(("SMITh", "POLar", "SCOMplex"), lambda points: parts(points.gamma)),
    **dict.fromkeys(("SLINear", "PLINear"), lambda points: (np.abs(points.gamma), points.phase)),
    **dict.fromkeys(("SLOGarithmic", "PLOGarithmic"), lambda points: (-points.return_loss, points.phase)),
    "SADMittance": lambda points: parts(1 / points.impedance),
}


@dataclass(eq=False)
class AnalyserTrace:
    name: str
    measurement: int  # a PNA's number for it, which stays when others are deleted
    parameter: str = "S11"
    format: str = "MLOG"
    refusals: dict[str, str] = field(default_factory=dict)  # by setting, the entry that went into the error queue


class Traces:
    """Some analysers number their traces from 1, and others name them. These have both."""

    def __init__(self) -> None:
        self.all = [AnalyserTrace("CH1_S11_1", 1)]
        self._selected = self.all[0]
        self.group: list[str] = []  # parameters that are read together

    @property
    def selected(self) -> AnalyserTrace:
        if self._selected not in self.all:
            raise ScpiError(-221, "Settings conflict;no trace is selected. Send CALC:PAR:SEL")
        return self._selected

    @property
    def selected_name(self) -> str:
        return self._selected.name if self._selected in self.all else ""

    def measurement(self, number: int) -> AnalyserTrace:
        for trace in self.all:
            if trace.measurement == number:
                return trace
        raise ScpiError(-224, f"Illegal parameter value;there is no measurement {number}. See SYST:MEAS:CAT?")

    def _add(self, name: str) -> None:
        free = set(range(1, MOST_TRACES + 1)) - {trace.measurement for trace in self.all}
        self.all.append(AnalyserTrace(name, min(free)))

    def select(self, trace: AnalyserTrace) -> None:
        self._selected = trace

    def numbered(self, number: int) -> AnalyserTrace:
        if not 1 <= number <= len(self.all):
            raise ScpiError(-114, f"Header suffix out of range;there are {len(self.all)} traces. Set CALC:PAR:COUN")
        return self.all[number - 1]

    def named(self, name: str) -> AnalyserTrace:
        for trace in self.all:
            if trace.name == name:
                return trace
        raise ScpiError(-224, f"Illegal parameter value;no trace is named {name}. See CALC:PAR:CAT?")

    def define(self, name: str, parameter: str) -> None:
        if all(trace.name != name for trace in self.all):
            if len(self.all) == MOST_TRACES:
                raise ScpiError(-221, f"Settings conflict;there are {MOST_TRACES} traces. Delete one")
            self._add(name)
        self.named(name).parameter = parameter

    def delete(self, name: str) -> None:
        self.all.remove(self.named(name))

    def resize(self, count: int) -> None:
        del self.all[count:]
        for number in range(len(self.all), count):
            self._add(f"CH1_S11_{number + 1}")
        if self._selected not in self.all:
            self._selected = self.all[0]


@dataclass
class Transfer:
    bits: int = 0  # of a binary number; 0 is text
    byte_order: str = "NORM"  # or SWAP, with the least significant byte first
    pairs: str = "RI"  # of SNP data, as in Touchstone

    def encoded(self, *columns: Array) -> bytes:
        """Point by point, with a value of each column in turn."""
        values = np.column_stack(columns).ravel()
        if not self.bits:
            values = np.nan_to_num(values, nan=_NOT_A_NUMBER, posinf=_INFINITY, neginf=-_INFINITY)
            return ",".join(map("{:+.12E}".format, values.tolist())).encode()
        data = values.astype(f"{'<' if self.byte_order == 'SWAP' else '>'}f{self.bits // 8}").tobytes()
        return b"#6%06d" % len(data) + data  # some drivers take it that the length has six digits
