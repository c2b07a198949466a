"""From a bench file, or the word "sim", to an engine with its drivers."""

from sixport_daq.loop.engine import Engine
from sixport_daq.loop.rig import Rig


def make_engine(rig: Rig, level: float) -> Engine:
    return Engine(rig, level)
