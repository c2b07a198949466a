"""The simulated bench as instruments that speak their wire protocols. No code is shared with the drivers."""

__all__: list[str] = []
