"""The measurement model of one six-port, with its start values and what it needs of a kit."""
