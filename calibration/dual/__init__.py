"""The measurement model of a dual six-port, with its start values and what it needs of a kit."""
