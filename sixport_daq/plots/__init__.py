"""Pictures of results, calibrations and junctions."""
