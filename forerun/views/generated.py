"""What `generate` prints."""

from forerun.generation.single import Single
from forerun.units import with_unit
from forerun.workflow.commands.generate import Generated


def generated_summary(generated: Generated) -> str:
    replay, footprint = generated.replay, generated.footprint
    lines = [f"Wrote {' and '.join(map(str, generated.files))}."]
    if not replay:
        lines.append("It is not compiled or checked: install gcc or clang, or name one in CC.")
    else:
        span = f"{'all' if replay.is_whole else 'the first'} {replay.ticks} ticks"
        subject = "In double, it" if generated.single else "It"
        match = f"to {replay.difference:.1e} of its peak" if replay.difference else "exactly"
        lines.append(
            f"{subject} gives the simulation's input from its readings {match}, in {span}."
        )
        if replay.trip:
            lines.append(f"Both end in a trip: {replay.trip}. `forerun simulate` says why.")
    if generated.single:
        lines += _cost_of(generated.single)
    if footprint:
        lines.append(
            f"Built for {footprint.processor}, it needs {footprint.flash} bytes of flash and "
            f"{footprint.ram} of RAM, without the C library."
        )
    return "\n".join(lines)


def _cost_of(single: Single) -> list[str]:
    lines = [f"In float: {', '.join(single.parts) or 'nothing'}."]
    if single.kept_double:
        lines[0] += f" Kept in double, as float would harm it: {', '.join(single.kept_double)}."
    for unit, before, after in zip(single.units, single.double_error, single.error, strict=True):
        errors = f"{with_unit(after, unit, digits=4)}, against {with_unit(before, unit, digits=4)}"
        lines.append(f"On the double, the largest error at the samples is {errors} without float.")
    return lines
