"""Which of a switch's DUTs a kit or a calibration is for. Each has its own path, and so its own reference plane."""

from sixport_daq.calibration import Calibration, Kit
from sixport_daq.calibration.known.kit import names_to_fit
from sixport_daq.core.errors import InputError
from sixport_daq.loop.switchboard import Switchboard


def kit_name(dut: str | None) -> str:
    """Of a kit that defines the switch's standards as they look from this DUT's connector."""
    return f"switch, seen from {dut}" if dut else "switch"


def port_of_kit(board: Switchboard, kit: Kit) -> str | None:
    return next((dut for dut in board.duts if kit.name == kit_name(dut)), None)


def port_of(board: Switchboard, calibration: Calibration) -> str | None:
    """None if it was made for none of them."""
    stated = calibration.readings.metadata.get("settings")
    dut = stated.get("dut") if isinstance(stated, dict) else None
    return port_of_kit(board, calibration.kit) or (dut if isinstance(dut, str) and dut in board.duts else None)


def hand_standards(board: Switchboard | None, kit: Kit) -> list[str]:
    """Those of the kit that the switch does not connect.

    Where a DUT has a position, a kit with standards that the switch lacks is another kit. Its "short" is not the
    switch's "short", which lies behind a path.
    """
    if board is None:
        return list(kit.standards)
    lacking = [name for name in kit.standards if name not in board.standards]
    another = board.duts and not port_of_kit(board, kit) and set(lacking) & set(names_to_fit(kit))
    return list(kit.standards) if another else lacking


def choose_port(board: Switchboard, wanted: str | None, made_for: str | None, what: str) -> str | None:
    """Sets the DUT whose place is measured at. Returns it, unless it is the first for want of any choice."""
    if wanted and made_for and board.check_dut(wanted) != made_for:
        raise InputError(
            f"{what} is for the DUT {made_for!r}, and {wanted!r} lies behind another path of the switch. "
            f"Make one for it: start with `sixport characterise --dut {wanted}`."
        )
    chosen = board.check_dut(wanted) if wanted else made_for
    board.port = chosen or next(iter(board.duts), None)
    return chosen
