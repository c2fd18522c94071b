"""What `generate` prints."""

from forerun.workflow.commands.generate import Generated


def generated_summary(generated: Generated) -> str:
    replay, footprint = generated.replay, generated.footprint
    lines = [f"Wrote {' and '.join(map(str, generated.files))}."]
    if not replay:
        lines.append("It is not compiled or checked: install gcc or clang, or name one in CC.")
    else:
        span = f"{'all' if replay.is_whole else 'the first'} {replay.ticks} ticks"
        match = f"to {replay.difference:.1e} of its peak" if replay.difference else "exactly"
        lines.append(f"From the simulation's readings it gives the same input {match}, in {span}.")
        if replay.trip:
            lines.append(f"Both end in a trip: {replay.trip}. `forerun simulate` says why.")
    if footprint:
        lines.append(
            f"Built for {footprint.processor}, it needs {footprint.flash} bytes of flash and "
            f"{footprint.ram} of RAM, without the C library."
        )
    return "\n".join(lines)
