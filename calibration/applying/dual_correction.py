"""Stands in until its callers ask a Correction for its `ports` or its `feed`."""

from sixport_daq.calibration.applying.correction import CalibratedFeed, Correction

Feed = CalibratedFeed  # RENAMED


class _ByFeed(type):
    def __instancecheck__(cls, instance: object) -> bool:
        return isinstance(instance, Correction) and instance.ports == 2


class DualCorrection(Correction, metaclass=_ByFeed):
    feed: CalibratedFeed
