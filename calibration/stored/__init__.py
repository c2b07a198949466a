"""A finished calibration, and its file."""
