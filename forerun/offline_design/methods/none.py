"""Feedback alone. It then acts on r − y, whatever [feedback] error says."""

from forerun.offline_design.methods.interface import Design, NoOptions, Problem


def none(problem: Problem, options: NoOptions) -> Design:
    return Design(None)
