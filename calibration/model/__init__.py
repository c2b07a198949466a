"""What a calibration consists of: the detectors' laws, the junction's coordinates and their uncertainty."""
