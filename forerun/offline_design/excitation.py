"""From [excitation] to a tape."""

from forerun.errors import InputError
from forerun.offline_design.model import Model
from forerun.plan import Limits, Tape
from forerun.schema.excitation import ExcitationTable


def build_excitation(table: ExcitationTable, model: Model, limits: Limits) -> Tape:
    raise InputError("[excitation] has no kinds.")
