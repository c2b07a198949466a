"""Kits as others state them, put into the terms of our kit file.

LibreVNA's .calkit is JSON, Keysight's .xkt is XML, and NanoVNA-Saver keeps its kits in its .ini of settings.
Rohde & Schwarz's data sheets state an offset's loss in dB.
"""

import configparser
import json
import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from pydantic import ValidationError, ValidationInfo

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.references import referred
from sixport_daq.core.units import LIGHT_SPEED, format_span, parse
from sixport_daq.files.storage import MEGABYTE, PathLike, decode, read_bytes
from sixport_daq.files.toml import S

_DB_PER_NEPER = 20 / math.log(10)
_IN_DB = re.compile(r"(.*?)db(.*)", re.IGNORECASE)
_PER_ROOT_GHZ = re.compile(r"/(?:(?:sqrt|√)ghz|ghz(?:\^|\*\*)(?:0?[.,]5|1/2)|ghz½)", re.IGNORECASE)

GammaTable = tuple[Array, Array]  # frequency and Γ

_MAX_BYTES = 50 * MEGABYTE  # a kit may hold measured data
_REMEDY = "Copy its standards' values into a kit file; `sixport init` writes one."
# What 1 stands for in LibreVNA and NanoVNA-Saver, as on data sheets. Keysight's files are in SI units.
_SCALES = {
    "open": {"c0": 1e-15, "c1": 1e-27, "c2": 1e-36, "c3": 1e-45},
    "short": {"l0": 1e-12, "l1": 1e-24, "l2": 1e-33, "l3": 1e-42},
    "load": {},
}
_KEYSIGHT_KINDS = {
    "OpenStandard": "open",
    "ShortStandard": "short",
    "FixedLoadStandard": "load",
    "ArbitraryImpedanceStandard": "load",
}
_TWO_PORTS = ("through", "line", "thrustandard")  # of no use to a reflectometer, so nobody misses them
_TABULATED = np.linspace(1e3, 50e9, 1001)  # Hz; an offset of 1 ns turns by 36° in a step


def loss_from_decibels(value: Any, info: ValidationInfo) -> Any:
    """dB/√GHz is the loss there and back at 1 GHz, so that  loss (Ω/s) = loss (Np) Z0 / delay.

    Any other value passes. The offset's other keys must have been validated before this one.
    """
    if not (isinstance(value, str) and (typed := _IN_DB.fullmatch(value))):
        return value
    if not _PER_ROOT_GHZ.fullmatch(re.sub(r"[\s()]", "", typed[2])):
        raise InputError(f"cannot use {value!r}. Write it like '0.004 dB/sqrt(GHz)' or '2.2 Gohm/s'.")
    decibels = parse(f"{typed[1]} dB", "dB")
    delay = abs(info.data.get("offset_delay", 0) + info.data.get("offset_length", 0) / LIGHT_SPEED)
    if decibels and not delay:
        raise InputError("a loss in dB needs the offset that has it. Give offset_length or offset_delay.")
    ohms_per_second = decibels and decibels / _DB_PER_NEPER * info.data.get("offset_z0", 0) / delay
    return f"{ohms_per_second!r} ohm/s"


@dataclass
class _Standard:
    kind: str
    label: str
    keys: dict[str, Any]  # those of our kit file, in SI units
    table: GammaTable | None = None  # in 50 Ω
    resistance: float = 0.0  # of a load that became a table


@dataclass
class _ForeignKit:
    name: str = ""
    standards: list[_Standard] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    z0: float | None = None  # if the format states it
    serial: str = ""


def is_75_ohm(loads: Sequence[float]) -> bool:
    """Whether a kit whose loads have these resistances is one of a 75 Ω system."""
    return bool(loads) and all(abs(ohms / 75 - 1) < 0.05 for ohms in loads)


def _reactive_load(label: str, keys: Mapping[str, float], ohms: Array) -> _Standard:
    """Our load is a plain resistance, so any other becomes data: its impedance at _TABULATED, behind its offset."""
    omega, z0, delay = 2 * np.pi * _TABULATED, keys.get("offset_z0", 50.0), keys["offset_delay"]
    skin = keys.get("offset_loss", 0.0) * np.sqrt(_TABULATED / 1e9)
    line, tangent = z0 + (1 - 1j) * skin / (2 * omega), np.tanh(delay * (1j * omega + (1 + 1j) * skin / (2 * z0)))
    seen = line * (ohms + line * tangent) / (line + ohms * tangent)
    return _Standard("load", label, {}, (_TABULATED, (seen - 50) / (seen + 50)), float(ohms[0].real))


def _load(label: str, keys: dict[str, float], farads: float, henries: float, capacitance_first: bool) -> _Standard:
    """A resistance with an inductance in series and a capacitance across. The first is the one nearer the port."""
    if not (farads or henries):
        return _Standard("load", label, keys)
    series, across = 2j * np.pi * _TABULATED * henries, 2j * np.pi * _TABULATED * farads
    inner = keys["resistance"] + series * capacitance_first
    return _reactive_load(label, keys, inner / (1 + across * inner) + series * (not capacitance_first))


def _librevna_standard(kind: str, values: Mapping[str, Any]) -> _Standard:
    label = str(values.get("name", ""))
    if "touchstone" in values:
        points = values["touchstone"]["datapoints"]
        frequency, rows = np.unique([float(point["frequency"]) for point in points], return_index=True)
        gamma = np.array([complex(point["sparams"][0]["real"], point["sparams"][0]["imag"]) for point in points])
        return _Standard(kind, label, {}, (frequency, gamma[rows]))
    keys = {key: float(values.get(key, 0)) * scale for key, scale in _SCALES[kind].items()}
    keys |= {"offset_delay": float(values.get("delay", 0)) * 1e-12, "offset_loss": float(values.get("loss", 0)) * 1e9}
    keys["offset_z0"] = float(values.get("z0", 50))
    if kind != "load":
        return _Standard(kind, label, keys)
    keys["resistance"] = float(values.get("resistance", 50))
    farads, henries = float(values.get("cparallel", 0)), float(values.get("lseries", 0))
    return _load(label, keys, farads, henries, bool(values.get("cfirst", True)))


def _older_librevna(solt: Mapping[str, Any]) -> list[_Standard]:
    """One standard of each kind, or a second whose keys end in "_Female"."""
    standards = []
    for label, ending in ({"male": "", "female": "_female"} if solt.get("separatemalefemale") else {"": ""}).items():
        for kind in _SCALES:
            stated = solt[kind].get("param", {}) | solt[kind].get("measurements", {})
            values = {key.removesuffix(ending): value for key, value in stated.items() if key.endswith(ending)}
            values |= {"name": label, "cparallel": values.get("c", 0), "lseries": values.get("l", 0)}
            if values.get("use"):
                standards.append(_Standard(kind, label, {"kind": "data", "file": values["file"]}))
            else:
                standards.append(_librevna_standard(kind, values | {"cfirst": solt.get("loadmodelcfirst", True)}))
    return standards


def _librevna(text: str) -> _ForeignKit:
    kit = json.loads(text, object_hook=lambda table: {key.lower(): value for key, value in table.items()})
    foreign = _ForeignKit(" ".join(str(kit.get(key, "")) for key in ("manufacturer", "description")).strip())
    foreign.serial = str(kit.get("serialnumber") or "").strip()
    if "solt" in kit and "standards" not in kit:
        foreign.standards = _older_librevna(kit["solt"])
        return foreign
    for entry in kit["standards"] or ():
        if (kind := entry["type"].lower()) in _SCALES:
            foreign.standards.append(_librevna_standard(kind, entry["params"]))
        elif kind not in _TWO_PORTS:
            foreign.left_out.append(entry["params"].get("name") or kind)
    return foreign


def _number(element: ElementTree.Element, tag: str, default: float = 0.0) -> float:
    return float(element.findtext(f".//{{*}}{tag}") or default)


def _keysight_standard(kind: str, label: str, entry: ElementTree.Element, connector: ElementTree.Element) -> _Standard:
    system = _number(connector, "SystemZ0", 50)
    keys = {key: _number(entry, key.upper()) for key in _SCALES[kind]}
    keys |= {"offset_delay": _number(entry, "OffsetDelay"), "offset_loss": _number(entry, "OffsetLoss")}
    keys["offset_z0"] = _number(entry, "OffsetZ0", system)
    ohms = complex(_number(entry, "Real", system), _number(entry, "Imag"))
    if connector.tag.endswith("Waveguide"):  # its impedances are relative to the guide's, which is 50 Ω to us
        keys |= {"cutoff": _number(connector, "CutoffFrequencyHz"), "offset_loss": 0.0}
        keys["offset_z0"], ohms = keys["offset_z0"] * 50 / system, ohms * 50 / system
    if kind == "load" and ohms.imag:
        return _reactive_load(label, keys, np.full(len(_TABULATED), ohms))
    return _Standard(kind, label, keys | ({"resistance": ohms.real} if kind == "load" else {}))


def _keysight(text: str) -> _ForeignKit:
    if "<!DOCTYPE" in text:  # no kit has one, and its entities could fill the memory
        raise ValueError("it has a DOCTYPE")
    kit = ElementTree.fromstring(text.strip())
    foreign, sexes, systems = _ForeignKit(kit.findtext("{*}CalKitLabel") or ""), set(), set()
    connectors = {
        f"{connector.findtext('{*}Family')} {connector.findtext('{*}Gender')}": connector
        for connector in kit.findall("{*}ConnectorList/*")
    }
    for entry in kit.findall("{*}StandardList/*"):
        tag, label = entry.tag.rpartition("}")[2], entry.findtext("{*}Label") or ""
        if tag not in _KEYSIGHT_KINDS:
            foreign.left_out += [] if tag.lower() in _TWO_PORTS else [label or tag]
            continue
        sexes.add(port := (entry.findtext("{*}PortConnectorIDs") or "").strip())
        connector = connectors.get(port, next(iter(connectors.values()), ElementTree.Element("Coaxial")))
        systems.add(50.0 if connector.tag.endswith("Waveguide") else _number(connector, "SystemZ0", 50))
        foreign.standards.append(_keysight_standard(_KEYSIGHT_KINDS[tag], label, entry, connector))
        (low, high), (least, most) = (
            (_number(part, "MinimumFrequencyHz"), _number(part, "MaximumFrequencyHz")) for part in (entry, connector)
        )
        if low > least or 0 < high < most:
            foreign.remarks.append(f"{label!r} is meant for {format_span(low, high)} only.")
        if connector.tag.endswith("Waveguide") and _number(entry, "OffsetLoss"):
            foreign.remarks.append(f"The waveguide of {label!r} is taken to be lossless.")
    foreign.z0 = systems.pop() if len(systems) == 1 else 50.0
    if len(sexes) > 1:
        foreign.remarks.append("It has standards for several connectors: skip or --exclude those that do not fit.")
    return foreign


def _nanovna_saver(text: str) -> _ForeignKit:
    """Its keys read like `1\\ShortL0`, where 1 is the number of a saved kit."""
    settings = configparser.ConfigParser(interpolation=None, strict=False)
    settings.read_string(text)
    saved, foreign = settings["CalibrationStandards"], _ForeignKit()
    count = saved.getint("size", 0)
    for kit in range(1, count + 1):
        own = {key.partition("\\")[2]: value.strip('"') for key, value in saved.items() if key.startswith(f"{kit}\\")}
        name = own.pop("name", str(kit))
        foreign.name, label = (name, "") if count == 1 else ("", name)
        values = {key: float(value.replace(",", ".") or 0) for key, value in own.items()}
        for kind, scales in _SCALES.items():
            keys = {key: values.get(kind + key, 0) * scale for key, scale in scales.items()}
            keys["offset_delay"] = values.get(f"{kind}delay", 0) * 1e-12
            keys |= {"offset_z0": 75.0} if is_75_ohm([values.get("loadr", 50)]) else {}  # it has no key for that
            if kind == "load":
                keys["resistance"] = values.get("loadr", 50)
                farads, henries = values.get("loadc", 0) * 1e-15, values.get("loadl", 0) * 1e-12
                foreign.standards.append(_load(label, keys, farads, henries, capacitance_first=False))
            else:
                foreign.standards.append(_Standard(kind, label, keys))
    return foreign


_READERS = {
    ".calkit": ("a LibreVNA kit (.calkit)", _librevna),
    ".json": ("a LibreVNA kit (.calkit)", _librevna),
    ".xkt": ("a Keysight kit (.xkt)", _keysight),
    ".ini": ("NanoVNA-Saver's settings, with a saved kit", _nanovna_saver),
}
_UNREAD = {
    ".ckt": "Keysight's older kit format (.ckt). Save it as .xkt on the analyser",
    ".ccf": "an Anritsu kit (.ccf)",
    ".ckd": "a Copper Mountain kit (.ckd)",
    ".cal": "a calibration, which holds readings of standards and is no kit",
}


def _names(standards: list[_Standard]) -> list[str]:
    """Each one's label. Where that is missing or shared its kind goes in front, and then a number behind."""
    labels = [" ".join(standard.label.split()) for standard in standards]
    shared, seen = Counter(labels), Counter[str]()
    names = []
    for standard, label in zip(standards, labels, strict=True):
        name = label if label and shared[label] == 1 else f"{standard.kind} {label}".strip()
        if shared[label] == len(standards) > 1:  # it tells none apart
            name = standard.kind
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} {seen[name]}")
    return names


def _read(path: PathLike, suffix: str) -> _ForeignKit:
    (what, reader), data = _READERS[suffix], read_bytes(path, _MAX_BYTES)
    try:
        with np.errstate(all="raise", under="ignore"):
            foreign = reader(decode(data, path))
        if not all(np.isfinite(standard.table).all() for standard in foreign.standards if standard.table):
            raise ValueError("a value is not finite")
        if not foreign.standards:
            raise ValueError("it has no short, open or load that is defined by a model")
    except (
        *(ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError),
        *(ElementTree.ParseError, configparser.Error),
    ) as problem:
        cause = f"{problem} is missing" if isinstance(problem, KeyError) else re.sub(r"\s+", " ", str(problem))[:200]
        cause = "a value is empty or of the wrong kind" if isinstance(problem, TypeError | AttributeError) else cause
        other = " Rohde & Schwarz's .calkit is another format, and is not read." if suffix == ".calkit" else ""
        raise InputError(f"{path}: cannot read it as {what}: {cause.rstrip('.')}.{other} {_REMEDY}") from None
    return foreign


def read_foreign_kit(path: PathLike, model: type[S]) -> tuple[S, dict[str, GammaTable]] | None:
    """The kit as our file's `model`, and the data that it holds. None if the name is not that of another program's."""
    if (suffix := Path(path).suffix.lower()) in _UNREAD:
        raise InputError(f"{path}: this is {_UNREAD[suffix]}. {_REMEDY}")
    if suffix not in _READERS:
        return None
    foreign = _read(path, suffix)
    named = dict(zip(_names(foreign.standards), foreign.standards, strict=True))
    loads = [ohms for one in foreign.standards if (ohms := one.keys.get("resistance", one.resistance))]
    z0 = foreign.z0 or (75.0 if is_75_ohm(loads) else 50.0)
    if z0 != 50:
        foreign.remarks.append(f"It is a {z0:g} Ω kit{'' if foreign.z0 else ', going by its loads'}.")
    tables = {
        name: (one.table[0], referred(one.table[1][:, None, None], 50.0, z0).ravel())
        for name, one in named.items()
        if one.table
    }
    standards = {name: {"kind": standard.kind} | standard.keys for name, standard in named.items()}
    standards |= {name: {"kind": "data", "file": Path(path).name} for name in tables}
    try:
        kit = model.model_validate({"name": foreign.name, "serial": foreign.serial, "z0": z0, "standards": standards})
    except ValidationError as problems:
        error = problems.errors()[0]
        raise InputError(f"{path}: {'.'.join(map(str, error['loc']))}: {error['msg']}. Correct it.") from None
    said = f"{path} states no uncertainties, so its standards get the default: {', '.join(map(repr, named))}."
    if foreign.left_out:
        said += f" Left out, as their kind is not read: {', '.join(map(repr, foreign.left_out))}."
    warn(" ".join([said, *foreign.remarks]))
    return kit, tables
