"""The simulator's kit, made for another band, and the band that suits a simulated junction."""

from dataclasses import replace

from sixport_daq.calibration import Kit
from sixport_daq.core.designs import named_design

KIT_CENTRE = 2.4e9  # Hz, at which the simulator's kits are well spread


def working_centre(junction: str, band: tuple[float, float]) -> float:
    """The centre that a name states; else that of the kits, if the band has room there; else the band's own."""
    if (design := named_design(junction)) and "@" in junction:
        return design.centre
    return KIT_CENTRE if band[0] < KIT_CENTRE < band[1] else (band[0] + band[1]) / 2


def scaled_kit(kit: Kit, centre: float) -> Kit:
    """With offsets that are as many wavelengths long at `centre`."""
    standards = {
        name: one.model_copy(update={"offset_delay": one.offset_delay * KIT_CENTRE / centre})
        if one.offset_delay
        else one
        for name, one in kit.standards.items()
    }
    return replace(kit, standards=standards)
