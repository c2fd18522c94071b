"""From measurements to a frequency response, and from that to a continuous model."""
