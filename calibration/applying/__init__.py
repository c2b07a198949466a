"""From readings and a calibration to Γ, its budget and its flags."""
