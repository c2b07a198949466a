"""What a simulated or emulated bench has in place of an operator: a kit, and hands that connect its standards."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib.resources import as_file, files

import numpy as np

from sixport_daq.benches.scaled_kit import KIT_CENTRE, scaled_kit
from sixport_daq.calibration import Kit
from sixport_daq.calibration.known.kit import on_each_port, s_matrix
from sixport_daq.calibration.known.standard import DUAL_KINDS, Standard
from sixport_daq.config.simulator import SENSOR_UNCERTAINTY
from sixport_daq.core.arrays import Array
from sixport_daq.core.references import referred
from sixport_daq.loop.routine import Connect
from sixport_daq.sim.devices import unknown_load
from sixport_daq.sim.emulators.control import LocalHandler, RemoteHandler

# A kit states a line and a reflect only roughly, and a calibration must not lean on what it says.
_LINE_LONGER = 1.04
_LINE_LOSS = 0.004  # nepers for each radian, on top of the kit's
_REFLECT_SIZE, _REFLECT_DELAY = 0.97, 4e-12  # the delay is there and back, in seconds


def simulated_kit(dual: bool = False, sensor: bool = False) -> Kit:
    with as_file(files("sixport_daq.config") / "kits" / f"simulated{'-dual' * dual}.toml") as path:
        kit = Kit.load(path)
    table = {"kind": "unknown", "power_uncertainty": SENSOR_UNCERTAINTY}
    more = {"sensor": Standard.model_validate(table)} if sensor else {}
    return replace(kit, standards={**kit.standards, **more})


def sensor_ports(kit: Kit, load: str, dual: bool) -> list[int]:
    """Those on which a standard is the power sensor, counted from 0."""
    names = on_each_port(kit, load) if dual else [load]
    return [port for port, name in enumerate(names) if kit.standards[name].is_sensor]


def _true_gamma(kit: Kit, name: str, frequency: Array) -> Array:
    unknown = [other for other, standard in kit.standards.items() if standard.kind == "unknown"]
    return unknown_load(unknown.index(name))(frequency) if name in unknown else kit.gamma(name, frequency)


def as_built(kit: Kit, load: str, frequency: Array) -> Array:
    """S (frequencies, 2, 2) of what a dual bench really connects. A line with an `uncertainty` is as the kit says."""
    names, s = on_each_port(kit, load), s_matrix(kit, load, frequency).copy()
    standard = kit.standards[names[0]]
    known = any(other.kind not in (*DUAL_KINDS, "unknown") for other in kit.standards.values())
    # In TRL, a thru with a length is a piece of the lines.
    if standard.rough_line or (standard.kind == "thru" and standard.delay and not known):
        radians = standard.delay * standard.phase_rate(frequency)
        t = standard.transmission(frequency) * np.exp(-(_LINE_LOSS + 1j * (_LINE_LONGER - 1)) * radians)
        ohms = next((one.offset_z0 for one in (standard, *kit.standards.values()) if one.states_impedance), kit.z0)
        s = referred(t[:, None, None] * (1 - np.eye(2)), ohms, kit.z0)
    if standard.kind == "reflect":
        s *= _REFLECT_SIZE * np.exp(-2j * np.pi * frequency * _REFLECT_DELAY)[:, None, None]
    for port, name in enumerate(names):
        if kit.standards[name].kind == "unknown":
            s[:, port, port], s[:, port, 1 - port] = _true_gamma(kit, name, frequency), 0
    return s


@dataclass(frozen=True)
class SimulatedOperator:
    """The loop's `Handler`."""

    hands: LocalHandler | RemoteHandler | None  # None in a replay, whose trace has the standards already
    dual: bool
    kit_centre: float = KIT_CENTRE  # Hz, which its own kit suits
    stands_aside: bool = False  # for the `connect` of a script that made the bench, and can change its DUT
    sensor: bool = False  # its own kit has the power sensor

    def kit(self) -> Kit:
        return scaled_kit(simulated_kit(self.dual, self.sensor), self.kit_centre)

    def _standard(self, kit: Kit, load: str, frequency: Array) -> tuple[Array, Array]:
        """With its S at the harmonics too, unless a file defines it, which may end below them."""
        names = on_each_port(kit, load) if self.dual else [load]
        if all(kit.standards[name].kind != "data" for name in names):
            frequency = np.unique(np.outer([1, 2, 3], frequency))
        s = (as_built if self.dual else _true_gamma)(kit, load, frequency)
        # The simulator and its devices are in 50 Ω, which in a guide stands for the guide's own impedance.
        in_ports = s if self.dual else s[:, None, None]
        return frequency, referred(in_ports, 50.0 if kit.cutoff else kit.z0, 50.0).reshape(s.shape)

    @contextmanager
    def connecting(self, kit: Kit, grid: Array, connect: Connect | None, device: Array | None) -> Iterator[Connect]:
        attached = False

        def attach(name: str) -> object:
            nonlocal attached
            answer, attached = connect(name) if connect else None, True
            if self.hands and device is None:
                self.hands.attach(*self._standard(kit, name, grid), sensor_ports(kit, name, self.dual))
            elif self.hands and device is not None:
                self.hands.attach(grid, device)
            return answer

        try:
            yield connect if connect and self.stands_aside else attach
        finally:
            if attached and self.hands:
                self.hands.release()
