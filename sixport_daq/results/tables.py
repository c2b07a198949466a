"""Results as a pandas table, and as a notebook shows them."""

from collections.abc import Callable
from typing import Any

from sixport_daq.core.errors import InputError
from sixport_daq.core.intervals import correlations
from sixport_daq.core.markup import html_lines
from sixport_daq.core.positions import AXES, stated_axes
from sixport_daq.core.results import PARAMETERS, TRANSMISSIONS, Points, parameter
from sixport_daq.summaries.words import summary_text


def _columns(points: Points) -> dict[str, Any]:
    if points.ports == 1:
        ohms, (u, correlation) = points.impedance, correlations(points.covariance)
        columns = {"gamma": points.gamma, "re": points.gamma.real, "im": points.gamma.imag}
        columns |= {name: getattr(points, name) for name in ("uncertainty", "return_loss", "vswr", "phase")}
        columns |= {"resistance": ohms.real, "reactance": ohms.imag}
        return columns | {"u_re": u[:, 0], "u_im": u[:, 1], "corr": correlation[:, 0, 1]}
    columns = {}
    for name in PARAMETERS:
        own, key = parameter(points, name), name.lower()
        loss = "insertion_loss" if name in TRANSMISSIONS else "return_loss"
        columns |= {key: own.gamma, f"{key}_uncertainty": own.uncertainty}
        columns |= {f"{key}_{loss}": own.return_loss, f"{key}_phase": own.phase}
    return columns


def as_dataframe(points: Points) -> Any:
    try:
        import pandas
    except ImportError as problem:
        raise InputError("a DataFrame needs pandas. Install it with: pip install pandas") from problem

    columns: dict[str, Any] = {"load": points.load, "frequency": points.frequency}
    if points.position is not None:
        columns |= {AXES[axis]: points.position[:, axis] for axis in stated_axes(points.position)}
    columns |= {} if points.level is None else {"level": points.level}
    columns |= _columns(points)
    if power := points.power:
        columns |= {"incident_power": power.incident, "u_incident": power.u_incident}
        columns |= {"absorbed_power": power.absorbed, "u_absorbed": power.u_absorbed, "absolute_power": power.absolute}
    columns |= {"flags": [*map(" ".join, points.flags)], "disagreement": points.disagreement, "time": points.time}
    table = pandas.DataFrame(columns)
    table.attrs = points.metadata | {"z0": points.z0}
    return table


def as_html(summary: dict[str, Any], plot: Callable[[], object]) -> str:
    """The summary in words, over what `plot` draws."""
    from sixport_daq.plots.canvas import embedded, off_screen

    try:
        with off_screen() as figures:
            plot()
        picture = embedded(figures[0], "A plot of the results", 72)
    except InputError as problem:  # such as too many loads for one plot
        picture = html_lines(str(problem))
    return html_lines(summary_text(summary)) + picture
