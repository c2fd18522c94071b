"""A control law of your own: it pushes against Coulomb friction, in the direction of the move."""

import math


def law(t, r, y, u_ff, u_fb, parameters, states):
    """Runs in each tick, after the PID has set u_fb. It may change u_fb and states."""
    friction, smoothing_speed = parameters[0], parameters[1]
    last_t, last_r = states[0], states[1]
    # The time since the last call is more than a period if ticks were missed.
    if t > last_t:
        speed = (r[0] - last_r) / (t - last_t)
        u_fb[0] += friction * math.tanh(speed / smoothing_speed)
    states[0], states[1] = t, r[0]
