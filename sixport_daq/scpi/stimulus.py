"""The sweep that a program sets up, one command at a time."""

from dataclasses import dataclass

from sixport_daq.control.state import SweepSettings
from sixport_daq.core.scpi_syntax import ScpiError
from sixport_daq.core.units import format_span

Range = tuple[float, float]


def conflict(reason: str) -> ScpiError:
    return ScpiError(-221, f"Settings conflict;{reason}")


@dataclass
class Stimulus:
    """Scripts set the two ends in either order, so a setting moves its partner and only a sweep checks the pair."""

    start: float
    stop: float
    points: int
    level: float
    averages: int = 1
    averaging: bool = False
    _centre: float | None = None  # as asked for since start or stop was last set
    _span: float | None = None

    @property
    def centre(self) -> float:
        return (self.start + self.stop) / 2

    @property
    def span(self) -> float:
        return self.stop - self.start

    def set_start(self, hertz: float) -> None:
        self.start, self.stop, self._centre, self._span = hertz, max(hertz, self.stop), None, None

    def set_stop(self, hertz: float) -> None:
        self.start, self.stop, self._centre, self._span = min(hertz, self.start), hertz, None, None

    def set_centre(self, hertz: float, band: Range) -> None:
        """A span that nobody asked for shrinks to fit the band."""
        fitting = min(self.span, 2 * (hertz - band[0]), 2 * (band[1] - hertz))
        self._centre = hertz
        self._place(hertz, fitting if self._span is None else self._span)

    def set_span(self, hertz: float, band: Range) -> None:
        """A centre that nobody asked for moves to fit the band."""
        fitting = min(max(self.centre, band[0] + hertz / 2), band[1] - hertz / 2)
        self._span = hertz
        self._place(fitting if self._centre is None else self._centre, hertz)

    def _place(self, centre: float, span: float) -> None:
        self.start, self.stop = round(centre - span / 2, 3), round(centre + span / 2, 3)

    def wanted(self) -> SweepSettings:
        return SweepSettings(self.start, self.stop, self.points, self.level, self.averages if self.averaging else 1)

    def checked(self, band: Range) -> SweepSettings:
        if self.start < band[0] or self.stop > band[1]:
            raise conflict(f"the sweep is {format_span(self.start, self.stop)}. Keep it within {format_span(*band)}")
        if (self.points == 1) != (self.span == 0):
            raise conflict("one point goes with a span of zero. Set SENS:SWE:POIN and the span to match")
        return self.wanted()
