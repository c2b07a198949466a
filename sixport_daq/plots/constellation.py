"""Received symbols in the I/Q plane, and their error along the capture."""

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.plots.canvas import DETECTOR_COLOURS, FLAGGED, Sheet

_TRUSTED, _POINTS, _TRAINING, _ = DETECTOR_COLOURS
_MARGIN = 1.3  # of the outermost point's coordinate
_GROUPS, _LEAST_GROUP = 100, 16  # of neighbouring symbols, whose EVM is drawn


def plot_constellation(sheet: Sheet, title: str, points: Array, known: int, received: list[Array]) -> None:
    """`points` is the constellation, and the first `known` symbols are the training."""
    number, symbols, meant, flags = received  # each (symbols,)
    flagged, reach = flags != 0, _MARGIN * max(np.abs(points.real).max(), np.abs(points.imag).max())
    with sheet.panels([["constellation", "EVM"]], (8.4, 4.2), title) as panels:
        plane, along = panels.values()
        plane.scatter(points.real, points.imag, 60, "none", edgecolors=_POINTS, linewidths=0.3)
        for chosen, colour, label in (
            (flagged, FLAGGED, "flagged"),
            (~flagged & (number >= known), _TRUSTED, "data"),
            (~flagged & (number < known), _TRAINING, "training"),
        ):
            if chosen.any():
                plane.scatter(symbols[chosen].real, symbols[chosen].imag, 3, colour, linewidths=0, label=label)
        plane.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal", xlabel="I", ylabel="Q")
        plane.grid(False)
        plane.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=3, markerscale=4, frameon=False)

        errors = 100 * np.abs(symbols - meant) / np.sqrt(np.mean(np.abs(points) ** 2))
        groups = np.array_split(np.arange(len(number)), np.clip(len(number) // _LEAST_GROUP, 1, _GROUPS))
        sound = [group[~flagged[group]] for group in groups]
        evm = [np.sqrt(np.mean(errors[group] ** 2)) if len(group) else np.nan for group in sound]
        along.plot([number[group].mean() for group in groups], evm, color=_TRUSTED)
        along.axvspan(0, min(known, number[-1]), color=_TRAINING, alpha=0.2, linewidth=0)
        at_foot = along.get_xaxis_transform()
        along.plot(number[flagged], np.full(flagged.sum(), 0.02), "|", color=FLAGGED, transform=at_foot)
        along.set(xlabel="Symbol", ylabel="EVM (%)", ylim=(0, 1.2 * np.nanmax([*evm, 0.01])))
