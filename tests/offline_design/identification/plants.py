"""Plants and signals for the tests, worked out without the code under test."""

import numpy as np
import scipy.signal

# The analog rig of Michałek's paper, sampled at 10 ms.
RIG = ([-0.1864, 1.0], [0.0354, 0.0809, 1.0042])
PERIOD = 0.01


def response(zeros, poles, gain, delay, hertz):
    s = 2j * np.pi * hertz
    ratio = np.prod(s[:, None] - zeros, axis=1) / np.prod(s[:, None] - poles, axis=1)
    return gain * ratio * np.exp(-s * delay)


def response_of(found, hertz):
    return response(found.zeros, found.poles, found.gain, found.delay, hertz)


def largest_error(found, system=RIG, delay=0.0):
    hertz = np.geomspace(0.1, 5, 50)
    true = response(*scipy.signal.tf2zpk(*system), delay, hertz)
    return np.abs(response_of(found, hertz) / true - 1).max()


def held(system=RIG, period=PERIOD):
    above, below, _ = scipy.signal.cont2discrete(system, period)
    return above[0], below


def answer(u, noise=0.0, seed=0):
    return scipy.signal.lfilter(*held(), u) + np.random.default_rng(seed).normal(0, noise, len(u))


def white(count, seed=100):
    return np.random.default_rng(seed).normal(size=count)
