"""Why a run ends. The codes are plain integers, so that compiled code can store them."""

from typing import NamedTuple

RUNNING = 0
COMPLETED = 1
REQUESTED = 2
SIGNALLED = 3
# From here on, faults.
OUTPUT_RANGE = 10
FOLLOWING_ERROR = 11
START_ERROR = 12
READING_NOT_FINITE = 13
INPUT_NOT_FINITE = 14
STALE_READINGS = 15
SATURATION = 16
MISSED_TICKS = 17
DRIVER_ERROR = 18
LAW_ERROR = 19
SUPERVISOR_LOST = 20
LOOP_LOST = 21
RECORDING_FAILED = 22

FIRST_FAULT = OUTPUT_RANGE


class Reason(NamedTuple):
    """`name` is the run's stop_reason; `advice` may hold {value} and {channel}."""

    name: str
    advice: str = ""


REASONS = {
    COMPLETED: Reason("completed"),
    REQUESTED: Reason("stopped"),
    SIGNALLED: Reason("signal"),
    OUTPUT_RANGE: Reason("output_range", "Output {channel} read {value}, outside [limits] output."),
    FOLLOWING_ERROR: Reason(
        "following_error",
        "Output {channel} was {value} from the reference, beyond [limits] following_error.",
    ),
    START_ERROR: Reason(
        "start_error",
        "Output {channel} started {value} from the reference, beyond [limits] start_error. "
        "Bring the plant to its start, or correct the channel's offset.",
    ),
    READING_NOT_FINITE: Reason("non_finite_reading", "Channel {channel} read {value}."),
    INPUT_NOT_FINITE: Reason(
        "non_finite_input", "Input {channel} came out as {value}: a controller has diverged."
    ),
    STALE_READINGS: Reason(
        "stale_readings",
        "The device gave no fresh reading for {value} ticks in a row, beyond [limits] "
        "max_stale_ticks. Check its cable and power.",
    ),
    SATURATION: Reason(
        "saturation",
        "An input stayed at its limit for {value} ticks, beyond [limits] max_saturation_time.",
    ),
    MISSED_TICKS: Reason(
        "missed_ticks",
        "The loop missed {value} ticks in a row, beyond [limits] max_missed_ticks. "
        "`forerun doctor` says what this machine can hold.",
    ),
    DRIVER_ERROR: Reason("driver_error", "The driver failed with code {value}."),
    LAW_ERROR: Reason("law_error", "The control law returned {value}."),
    SUPERVISOR_LOST: Reason("supervisor_lost", "The supervisor died or fell silent."),
    LOOP_LOST: Reason("loop_lost", "The loop process died or fell silent."),
    RECORDING_FAILED: Reason("recording_failed", "The recording could not be written."),
}
