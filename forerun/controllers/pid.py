"""One channel's PID, by Tustin's rule, and the biquads behind it.

u = biquads(s)·(kp + ki/s + kd·s/(derivative_filter·s + 1))·error
"""

from forerun.arrays import Floats
from forerun.native import Doubles, Struct, Structs, compiled, indices
from forerun.plan.control import derivative_coefficients

# Without an integrator, the offset that hides a change of gains fades over about 100 ticks.
FADE = 0.99


class Biquad(Struct):
    """Transposed direct form II."""

    b0: float
    b1: float
    b2: float
    a1: float
    a2: float
    first: float
    second: float


class Pid(Struct):
    kp: float
    ki: float
    kd: float
    half_period: float
    derivative_pole: float
    derivative_gain: float
    derivative_on_measurement: bool
    sections: int
    biquads: Structs[Biquad]
    push: Doubles  # how a steady rise of the integral moves each input
    share: Doubles  # the reverse: how much of the integral a steady rise of each input is worth
    error: float
    differentiated: float  # the error, or minus the output, of the tick before
    slope: float  # its filtered derivative
    integral: float  # in the units of the input, so that a new ki does not rescale the past
    increment: float


def build_pid(
    gains: Floats, period: float, sections: Floats, push: Floats, share: Floats, lag: float = 0.0
) -> Pid:
    """`lag` is the derivative's filter."""
    kp, ki, kd = gains
    pole, gain = derivative_coefficients(lag, period)
    return Pid(
        kp=kp,
        ki=ki,
        kd=kd,
        half_period=period / 2,
        derivative_pole=pole,
        derivative_gain=gain,
        sections=len(sections),
        biquads=[Biquad(b0=b0, b1=b1, b2=b2, a1=a1, a2=a2) for b0, b1, b2, a1, a2 in sections],
        push=push,
        share=share,
    )


@compiled
def step_biquad(biquad: Biquad, value: float) -> float:
    result = biquad.b0 * value + biquad.first
    biquad.first = biquad.b1 * value - biquad.a1 * result + biquad.second
    biquad.second = biquad.b2 * value - biquad.a2 * result
    return result


@compiled
def settle_pid(pid: Pid, error: float) -> None:
    """Begin as if `error` had always been there, in each part that would answer a step with a kick."""
    pid.differentiated, value = error, pid.kp * error
    for section in indices(pid.sections):
        biquad = pid.biquads[section]
        steady = (biquad.b0 + biquad.b1 + biquad.b2) / (1 + biquad.a1 + biquad.a2)
        gain = biquad.b0
        if abs(steady) < abs(gain):
            biquad.first = (steady - gain) * value
            biquad.second = (biquad.b2 - biquad.a2 * steady) * value
            gain = steady
        value *= gain


@compiled
def step_pid(pid: Pid, error: float, output: float) -> float:
    differentiated = -output if pid.derivative_on_measurement else error
    change = differentiated - pid.differentiated
    pid.slope = pid.derivative_pole * pid.slope + pid.derivative_gain * change
    pid.increment = pid.ki * pid.half_period * (error + pid.error)
    pid.integral = pid.integral + pid.increment if pid.ki != 0 else pid.integral * FADE
    pid.error, pid.differentiated = error, differentiated
    value = pid.kp * error + pid.integral + pid.kd * pid.slope
    for section in indices(pid.sections):
        value = step_biquad(pid.biquads[section], value)
    return value


@compiled
def undo_integration(pid: Pid) -> None:
    pid.integral -= pid.increment
    pid.increment = 0.0


@compiled
def pushes_into(pid: Pid, excess: Doubles, inputs: int) -> float:
    """Above 0 if a rise of the integral would go further into the limits, and below 0 if a fall."""
    along = 0.0
    for i in indices(inputs):
        along += pid.push[i] * excess[i]
    return along


@compiled
def worth(pid: Pid, u: Doubles, inputs: int) -> float:
    """The integral that would hold the inputs at `u`."""
    total = 0.0
    for i in indices(inputs):
        total += pid.share[i] * u[i]
    return total


@compiled
def set_gains(pid: Pid, kp: float, ki: float, kd: float, excess: Doubles, inputs: int) -> None:
    """Change gains without a bump: the integral takes up what the applied input would lose.

    What was wanted beyond a limit never reached the plant, and to keep it would be wind-up.
    """
    lost = (pid.kp - kp) * pid.error + (pid.kd - kd) * pid.slope
    kept, over = lost, worth(pid, excess, inputs)
    if over > 0:
        kept = max(lost - over, 0.0)
    elif over < 0:
        kept = min(lost - over, 0.0)
    pid.integral += kept
    pid.kp, pid.ki, pid.kd = kp, ki, kd
    for i in indices(inputs):
        excess[i] += pid.push[i] * (kept - lost)
