"""Displacement from a capture: the circle that a moving target draws, and the turns around it."""
