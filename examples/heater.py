"""A device of your own: a heater with a thermometer.

This one only pretends, so that it runs anywhere. Replace the arithmetic with calls to your
instrument's library.
"""

import math
import time


class Heater:
    def __init__(self, time_constant):
        """Connect, with the power stage off. The keywords come from [driver] arguments."""
        self.time_constant = time_constant
        self.enabled = False
        self.duty = 0.0  # per cent
        self.rise = 0.0  # kelvins above the room
        self.updated = time.monotonic()

    def start(self):
        """Optional. The first tick follows at once; `forerun check` never calls this."""
        self.enabled = True

    def read(self):
        """Return the outputs, then any measured channels; or None if there is nothing new."""
        now = time.monotonic()
        settled = 0.4 * self.duty if self.enabled else 0.0
        decay = math.exp((self.updated - now) / self.time_constant)
        self.rise, self.updated = settled + (self.rise - settled) * decay, now
        return [self.rise]

    def write(self, u):
        """`u` is a list with one number for each input."""
        self.duty = u[0]

    def close(self):
        """Optional. The safe input has just been written."""
        self.enabled = False
