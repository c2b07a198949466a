"""A kit for a switch's standards: each one's Γ as if it were connected in a DUT's place.

With P and D the bilinear maps of the paths to a standard and to the DUT, that is D⁻¹(P(Γ)). A calibration made at the
DUT's connector measures just this, so no path has to be known. On a dual six-port the same holds for S.

That calibration's own errors are in all the standards together, nearly as one more bilinear map. Were they stated as
each standard's, a later fit would be free to move each one, and would do so to hide its model's errors.
"""

import json
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from sixport_daq.calibration import Kit
from sixport_daq.calibration.known.medium import Medium
from sixport_daq.calibration.known.standard import DEFAULT_UNCERTAINTY
from sixport_daq.core.arrays import Array, abs2
from sixport_daq.core.errors import InputError, SixportError, suggest
from sixport_daq.core.interpolate import Resampler
from sixport_daq.core.references import referred
from sixport_daq.core.results import BUDGET, Points, parameter, parameter_names
from sixport_daq.core.units import format_bands
from sixport_daq.drivers.librecal import LibreCal
from sixport_daq.files.storage import PathLike, check_writable, write_text
from sixport_daq.loop.engine import Engine
from sixport_daq.loop.measuring import SweepPlan, measure_sweep
from sixport_daq.loop.plan import Averaging
from sixport_daq.loop.rig import Rig
from sixport_daq.loop.routine import Progress
from sixport_daq.loop.switchboard import Switchboard, kit_name

_VISITS, _MOST_VISITS = 3, 6  # to each position, for the switch's repeatability; more if outliers spoil some
_AVERAGES = 4  # at each visit, so that noise does not hide that
_USUAL_CHECK = "check"
_MOST_REPEATABILITY = 0.1  # that a kit can state
_UNLIKE = 0.1  # share of the first calibration's errors by which a later one may differ, as it reads at other levels
_JOINED = 3.0  # standard uncertainties of S21, from which a standard counts as joining two ports


@dataclass(frozen=True, eq=False)
class Definition:
    frequency: Array
    s: Array  # (frequencies, parameters): Γ, or S11, S21, S12 and S22
    uncertainty: float  # of each real and each imaginary part


@dataclass(frozen=True)
class KitFiles:
    """Making it refuses what could not be saved, before anything is measured."""

    path: Path
    tables: dict[str, Path]  # by standard
    verification: Collection[str]

    @classmethod
    def beside(cls, path: PathLike, board: Switchboard, verification: Iterable[str] | None) -> "KitFiles":
        file = Path(path)
        if file.suffix.lower() != ".toml":
            raise InputError(f"{path}: a kit is saved as .toml. End the name in that.")
        if verification is None:
            verification = board.standards.keys() & {_USUAL_CHECK}
        checks = [verification] if isinstance(verification, str) else list(verification)
        for name in set(checks) - board.standards.keys():
            raise InputError(f"the switch has no standard {name!r}. {suggest(name, board.standards)}")
        # The number keeps names apart that a file system would not.
        tables = {
            name: file.with_name(f"{file.stem}-{number}-{re.sub('[^A-Za-z0-9]+', '-', name)[:40]}.s{1 + board.dual}p")
            for number, name in enumerate(board.standards, 1)
        }
        for one in (file, *tables.values()):
            check_writable(one)
        return cls(file, tables, checks)

    def save(
        self,
        dut: str | None,
        definitions: Mapping[str, Definition | None],
        repeatability: float,
        medium: Medium,
        shared: float = 0.0,
    ) -> Kit:
        """None stands for an unknown load."""
        quoted = partial(json.dumps, ensure_ascii=False)
        lines = ["# The standards of a switch. Its name tells which DUT the kit is for.", "version = 1"]
        lines += [f"name = {quoted(kit_name(dut))}", f"repeatability = {repeatability:.2g}"]
        lines += [f"shared_uncertainty = {shared:.2g}"] * bool(shared)
        lines += [f'z0 = "{medium.z0:.10g} ohm"'] * (medium.z0 != Medium().z0)
        lines += [f'cutoff = "{medium.cutoff:.10g} Hz"'] * bool(medium.cutoff)
        for name, definition in definitions.items():
            lines += ["", f"[standards.{quoted(name)}]"]
            if definition is None:
                lines.append('kind = "unknown"')
                continue
            values = (" ".join(f"{one.real:.7f} {one.imag:.7f}" for one in row) for row in definition.s)
            rows = (f"{hertz:.15g} {text}\n" for hertz, text in zip(definition.frequency, values, strict=True))
            write_text(self.tables[name], f"# Hz S RI R {medium.z0:.10g}\n" + "".join(rows))
            kind = "thru" if definition.s[:, 1:3].any() else "data"
            lines += [f'kind = "{kind}"', f"file = {quoted(self.tables[name].name)}"]
            lines += [f"uncertainty = {definition.uncertainty:.2g}"]
            lines += ["verification = true"] * (name in self.verification)
        write_text(self.path, "\n".join([*lines, ""]))
        return Kit.load(self.path)


def board_with_standards(rig: Rig) -> Switchboard:
    if not (rig.board and rig.board.standards):
        raise InputError("this bench has no switch with standards. Give their positions under [switch.standards].")
    return rig.board


def measured_kit(engine: Engine, files: KitFiles, progress: Progress | None) -> Kit:
    """Through the engine's calibration, which was made by hand in a DUT's place."""
    board, calibration = board_with_standards(engine.rig), engine.required_calibration()
    grid, names = calibration.frequency, list(board.standards)
    sweeps: list[Points] = []
    for rounds in range(1, _MOST_VISITS + 1):
        for name in names:
            sweeps.append(measure_sweep(engine, SweepPlan(grid, Averaging(_AVERAGES), name)))
            if progress:
                progress(len(sweeps) * len(grid), max(rounds, _VISITS) * len(names) * len(grid))
        sound = np.reshape([one.flag_bits == 0 for one in sweeps], (rounds, len(names), len(grid)))
        if rounds >= _VISITS and (sound.sum(axis=0) >= 2).all():
            break
    for place, name in enumerate(names):
        if (doubtful := sound[:, place].sum(axis=0) < 2).any():
            flags = {flag for one in sweeps[place :: len(names)] for point in one.flags for flag in point}
            raise SixportError(
                f"{name!r} is flagged ({', '.join(sorted(flags))}) at {format_bands(grid, doubtful)}, so it cannot be "
                "defined there, and no kit is saved. Remove the cause, or leave those frequencies out."
            )
    # Arrays are (visits, standards, frequencies, parameters), and variances are of one real or imaginary part.
    parts = [parameter(sweep, name) for sweep in sweeps for name in parameter_names(sweep)]
    sound, visits = sound[..., None], sound.sum(axis=0)[..., None]

    def stacked(arrays: Iterable[Array]) -> Array:
        return np.where(sound, np.reshape(list(arrays), (rounds, len(names), -1, len(grid))).swapaxes(2, 3), 0)

    s, reflections = stacked(one.gamma for one in parts), [0, -1]
    mean = s.sum(axis=0) / visits
    scatter = (abs2(s - mean) * sound)[..., reflections].mean(axis=-1).sum() / (visits - 1).sum() / 2

    def variance(*names: str) -> Array:
        each = (sum(np.trace(one.budget[name], axis1=1, axis2=2) for name in names) / 2 for one in parts)
        return np.asarray(stacked(map(np.asarray, each)).sum(axis=0) / visits)

    stated, shared = variance(*BUDGET), variance("standards", "connectors")
    switching = max(scatter - variance("noise")[..., reflections].mean(), 0.0)
    # The model's errors come again in each later reading, and each later calibration finds their size for itself.
    own = stated - (1 - _UNLIKE**2) * (shared + variance("model"))
    whole, uncertainty = (np.sqrt(one.mean(axis=1).max(axis=1) + switching / _VISITS) for one in (stated, own))
    if board.dual:  # a standard is reciprocal, and either joins the ports or is a one-port on each
        s21 = mean[..., 1:3].mean(axis=-1, keepdims=True)
        mean[..., 1:3] = s21 * (np.abs(s21).mean(axis=1, keepdims=True) > _JOINED * whole[:, None, None])
    definitions = {name: Definition(grid, mean[place], uncertainty[place]) for place, name in enumerate(names)}
    # A DUT has both the switch's contact and its own connector.
    repeatability = np.sqrt(switching + calibration.kit.repeatability**2)
    medium = Medium(calibration.z0, calibration.cutoff)
    common = min(np.sqrt(shared[..., reflections].mean()), 1.0)
    return files.save(board.port, definitions, min(repeatability, _MOST_REPEATABILITY), medium, common)


def stored_kit(rig: Rig, files: KitFiles, ends: Kit | None, span: Array | None) -> Kit:
    """From a LibreCAL's memory. `ends` defines, by the same names, the standards on its other connectors."""
    board = board_with_standards(rig)
    if board.dual:
        raise InputError("--stored is for one six-port. Measure a dual one's switch against a kit, without it.")
    if not isinstance(unit := board.switch, LibreCal):
        raise InputError("only a LibreCAL stores its standards. Measure this switch against a kit, without --stored.")
    place = board.duts.get(board.port or "")
    if place and not place.startswith("through"):
        raise InputError(f"the DUT {board.port!r} cannot be at {place!r}, which is inside the LibreCAL. Use a through.")
    to_dut = Resampler(*rig.retried(partial(unit.stored, place)), f"the LibreCAL's {place}") if place else None
    definitions: dict[str, Definition | None] = {}
    for name, position in board.standards.items():
        end = ends.standards.get(name) if ends else None
        if position.startswith("through") and (end is None or end.kind == "unknown"):
            definitions[name] = None
            continue
        frequency, s = rig.retried(partial(unit.stored, position))
        if span is not None:  # with a point beyond each end
            kept = slice(max(np.searchsorted(frequency, span[0]) - 1, 0), np.searchsorted(frequency, span[1]) + 1)
            frequency, s = frequency[kept], s[kept]
        gamma, uncertainty = s[:, 0, 0], DEFAULT_UNCERTAINTY
        if ends and end and s.shape[1] == 2:
            far = referred(ends.gamma(name, frequency)[:, None, None], ends.z0, Medium().z0).ravel()
            gamma = gamma + s[:, 0, 1] * s[:, 1, 0] * far / (1 - s[:, 1, 1] * far)
            uncertainty = np.hypot(uncertainty, end.uncertainty)
        if to_dut:
            (s11, s12), (s21, s22) = to_dut(frequency).transpose(1, 2, 0)
            gamma = (gamma - s11) / (s12 * s21 + s22 * (gamma - s11))
            uncertainty /= np.abs(s12 * s21).mean()
        definitions[name] = Definition(frequency, gamma[:, None], uncertainty)
    return files.save(board.port, definitions, ends.repeatability if ends else 0.0, Medium())
