"""Which parameter is read, in which format, and as which bytes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.results import Points
from sixport_daq.core.scpi_syntax import ScpiError

MOST_TRACES = 16
_NOT_A_NUMBER, _INFINITY = 9.91e37, 9.9e37  # how SCPI writes them as text

# A format's values: one array, or two. As on the analysers, SMITh and POLar give Γ itself to a program.
FORMATS: dict[str, Callable[[Points], tuple[Array, ...]]] = {
    "MLOGarithmic": lambda points: (-points.return_loss,),
    "MLINear": lambda points: (np.abs(points.gamma),),
    "PHASe": lambda points: (points.phase,),
    "SWR": lambda points: (points.vswr,),
    "REAL": lambda points: (points.gamma.real,),
    "IMAGinary": lambda points: (points.gamma.imag,),
    "SMITh": lambda points: (points.gamma.real, points.gamma.imag),
    "POLar": lambda points: (points.gamma.real, points.gamma.imag),
}


@dataclass
class Trace:
    name: str
    parameter: str = "S11"
    format: str = "MLOG"


class Traces:
    """Some analysers number their traces from 1, and others name them. These have both."""

    def __init__(self) -> None:
        self.all = [Trace("CH1_S11_1")]
        self._selected: Trace | None = self.all[0]

    @property
    def selected(self) -> Trace:
        if self._selected is None or not any(trace is self._selected for trace in self.all):
            raise ScpiError(-221, "Settings conflict;no trace is selected. Send CALC:PAR:SEL")
        return self._selected

    def select(self, trace: Trace) -> None:
        self._selected = trace

    def numbered(self, number: int) -> Trace:
        if not 1 <= number <= len(self.all):
            raise ScpiError(-114, f"Header suffix out of range;there are {len(self.all)} traces. Set CALC:PAR:COUN")
        return self.all[number - 1]

    def named(self, name: str) -> Trace:
        for trace in self.all:
            if trace.name == name:
                return trace
        raise ScpiError(-224, f"Illegal parameter value;no trace is named {name}. See CALC:PAR:CAT?")

    def define(self, name: str, parameter: str) -> None:
        if all(trace.name != name for trace in self.all):
            if len(self.all) == MOST_TRACES:
                raise ScpiError(-221, f"Settings conflict;there are {MOST_TRACES} traces. Delete one")
            self.all.append(Trace(name))
        self.named(name).parameter = parameter

    def delete(self, name: str) -> None:
        self.all.remove(self.named(name))

    def resize(self, count: int) -> None:
        self.all = self.all[:count] + [Trace(f"CH1_S11_{number + 1}") for number in range(len(self.all), count)]
        if not any(trace is self._selected for trace in self.all):
            self._selected = self.all[0]


@dataclass
class Transfer:
    bits: int = 0  # of a binary number; 0 is text
    swapped: bool = False  # least significant byte first

    def encoded(self, *columns: Array) -> bytes:
        """Point by point, with a value of each column in turn."""
        values = np.column_stack(columns).ravel()
        if not self.bits:
            values = np.nan_to_num(values, nan=_NOT_A_NUMBER, posinf=_INFINITY, neginf=-_INFINITY)
            return ",".join(map("{:+.12E}".format, values.tolist())).encode()
        data = values.astype(f"{'<' if self.swapped else '>'}f{self.bits // 8}").tobytes()
        return b"#6%06d" % len(data) + data  # some drivers take it that the length has six digits
