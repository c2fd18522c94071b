"""FIR filters for a periodic reference or disturbance."""
