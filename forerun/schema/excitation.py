"""[excitation]: a signal added to the input, for identification."""

from forerun.schema.base import Table


class ExcitationTable(Table):
    """A signal added to the input, for identification."""
