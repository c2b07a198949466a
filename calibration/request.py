"""What a calibration is asked to use besides its readings and its kit, and which of those things go together."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

from sixport_daq.calibration.fitting.curves import kind_of
from sixport_daq.calibration.known.curve_files import read_curves
from sixport_daq.calibration.known.given import Given, GivenCurves, GivenJunction
from sixport_daq.calibration.known.identity import conditions
from sixport_daq.calibration.known.junction_files import JunctionSource, read_junction
from sixport_daq.calibration.known.kit import Kit, kit_to_json, medium_words, same_medium
from sixport_daq.calibration.known.medium import Medium
from sixport_daq.calibration.stored.calibration import Calibration, record_of
from sixport_daq.calibration.stored.record import Record
from sixport_daq.core.by_port import by_port
from sixport_daq.core.errors import InputError
from sixport_daq.core.law import Law
from sixport_daq.core.laws import law_class
from sixport_daq.core.readings import DETECTORS, Readings
from sixport_daq.core.units import Quantity
from sixport_daq.files.log_format import LogFormat, as_calibrated
from sixport_daq.files.storage import PathLike

# A dual six-port takes one for both ports, or one for each: {1: this, 2: that}, or "1=THIS,2=THAT".
Junctions = JunctionSource | GivenJunction | Mapping[int, JunctionSource]
Curves = PathLike | GivenCurves | Mapping[int, PathLike]


def _sources(given: Any, flag: str) -> list[Any]:
    """The one that serves all ports, or port 1's and port 2's."""
    texts = isinstance(given, Sequence) and all(isinstance(item, str) for item in given)
    if texts and any(named := by_port(given)):
        given = {port: files if len(files) > 1 else files[0] for port, files in named.items()}
    if not isinstance(given, Mapping):
        return [given]
    if given.keys() != {1, 2}:
        raise InputError(f"{flag} takes one for both ports, or one for each, like 1=THIS,2=THAT.")
    return [given[1], given[2]]


@dataclass(frozen=True, eq=False)
class Request:
    given: Given
    exclude: tuple[str, ...] = ()
    assume_c_zero: bool = False
    strict: bool = False
    laws_from: Record | None = None
    refresh: Record | None = None
    conditions: dict[str, Any] = field(default_factory=dict)  # the operator and the room's temperature, to be kept

    @classmethod
    def of(
        cls,
        junction: Junctions | None = None,
        ports: str | None = None,
        curves: Curves | None = None,
        exclude: Iterable[str] = (),
        assume_c_zero: bool = False,
        laws_from: Calibration | None = None,
        refresh: Calibration | None = None,
        strict: bool = False,
        operator: str | None = None,
        temperature: Quantity | None = None,
    ) -> "Request":
        """From the options of `calibrate`. Files are read at once."""
        if refresh and (laws_from or assume_c_zero or junction or curves):
            raise InputError(
                "a refresh takes laws and junction from the calibration it refreshes. Drop the other options."
            )
        if curves and laws_from:
            raise InputError("--curves and --laws-from both give the detectors' laws. Drop one.")
        if junction and assume_c_zero:
            raise InputError("--junction gives C, so it need not be assumed. Drop --assume-c-zero.")
        if ports and not junction:
            raise InputError("--ports gives the order of the ports in a junction's file. Add --junction.")
        if junction and not isinstance(junction, GivenJunction):
            first, *second = (read_junction(source, ports) for source in _sources(junction, "--junction"))
            junction = replace(first, port_2=second[0]) if second else first
        if curves and not isinstance(curves, GivenCurves):
            curves = reduce(GivenCurves.beside, map(read_curves, _sources(curves, "--curves")))
        given = Given(
            junction if isinstance(junction, GivenJunction) else None,
            curves if isinstance(curves, GivenCurves) else None,
        )
        names = (exclude,) if isinstance(exclude, str) else tuple(exclude)
        laws, refreshed = (record_of(one) if one else None for one in (laws_from, refresh))
        return cls(given, names, assume_c_zero, strict, laws, refreshed, conditions(operator, temperature))

    @property
    def parent(self) -> Record | None:
        """Whose laws or junction go in. Refreshing the original each time keeps errors from piling up."""
        if self.refresh and self.refresh.parent and self.refresh.settings["refresh"]:
            return self.refresh.parent
        return self.refresh or self.laws_from

    def for_kit(self, kit: Kit) -> "Request":
        """What a calibration left out stays out of its refreshes, unless the kit has since defined it anew."""
        by_s = self.given.junction and any(one.s is not None for one in self.given.junction.on_each(2))
        if by_s and not kit.cutoff and kit.z0 != Medium().z0:
            raise InputError(
                f"a junction's S-parameters are for 50 Ω detectors and results, and the kit has {kit.z0:g} Ω. "
                "Calibrate from the standards alone, or give the junction's constants in the kit's impedance."
            )
        if not self.refresh:
            return self
        if not same_medium(kit, self.refresh.kit):
            raise InputError(
                f"the kit is for {medium_words(kit)}, and the calibration to refresh for "
                f"{medium_words(self.refresh.kit)}. Use its own kit, or calibrate afresh."
            )
        now, before = kit_to_json(kit), kit_to_json(self.refresh.kit)
        unchanged = [
            name
            for name in self.refresh.settings["exclude"]
            if name in kit.standards.keys() & self.refresh.kit.standards.keys()
            and kit.standards[name].is_same(self.refresh.kit.standards[name])
            and now["tables"].get(name) == before["tables"].get(name)
        ]
        return replace(self, exclude=tuple(dict.fromkeys([*self.exclude, *unchanged])))

    def in_order(self, readings: Readings) -> Readings:
        """Detectors that were just numbered will not do where something else tells them apart."""
        if self.parent:
            return as_calibrated(readings, LogFormat.of(self.parent.readings))
        named = self.given.junction or self.given.curves or self.assume_c_zero
        return as_calibrated(readings, LogFormat()) if named else readings

    def tells_kind(self, unit: str) -> bool:
        """Whether the readings' `unit`, curves or an earlier calibration settle the kind of detector."""
        return bool(unit == "W" or self.given.curves or self.parent)

    def law(self, kind: str | None, unit: str | None) -> type[Law]:
        """Of the `kind` that is stated, or else of the one that all else points to. `unit` is that of the readings."""
        curves, parent = self.given.curves, self.parent
        if parent and unit:
            parent.check_unit(unit)
        if curves and unit not in (None, curves.unit):
            raise InputError(
                f"{curves.name} is in {curves.unit}, and the readings are in {unit}. Use these detectors'."
            )
        unit = curves.unit if curves else unit
        kind = kind or (parent and parent.settings["detector"]) or (curves and kind_of(curves).kind) or None
        if kind is None and unit is None:
            raise InputError("give the detectors' curves with --curves, or --detector power if they read power.")
        law: type[Law] = law_class(kind or "power")
        if unit == "W" and not law.is_linear:
            raise InputError(f"the readings are powers, not the voltages of {kind} detectors. Give --detector power.")
        return law

    def check_for(self, detectors: int) -> None:
        junction, curves = self.given.junction, self.given.curves
        if detectors > len(DETECTORS) and self.assume_c_zero:
            raise InputError("--assume-c-zero is for one six-port. Calibrate a dual one without it.")
        for_each = (junction and junction.port_2) or (curves and curves.values.shape[1] > len(DETECTORS))
        if for_each and detectors == len(DETECTORS):
            raise InputError(
                "a junction or curves for each port are for a dual six-port, with readings of its thru and other "
                "standards. For one six-port, give one."
            )
        if self.parent:
            self.parent.check_detectors(detectors)

    def settings(self) -> dict[str, Any]:
        """As a calibration stores them."""
        flags = {"assume_c_zero": self.assume_c_zero, "refresh": bool(self.refresh), "strict": self.strict}
        return {"exclude": list(self.exclude)} | flags | self.conditions
