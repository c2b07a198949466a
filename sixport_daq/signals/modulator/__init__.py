"""The six-port as a transmitter: from a waveform or bits to the two voltages that set its diodes."""
