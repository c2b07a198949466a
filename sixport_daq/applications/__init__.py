"""From Γ to what it was measured for: permittivity, resonance, matching, and faults in a cable."""
