"""Tables whose keys depend on their `kind`."""

import typing
from typing import Any

from pydantic import WrapValidator

from forerun.errors import InputError, did_you_mean
from forerun.schema.base import Table, normal_word


def tables_of(union: Any) -> dict[str, type[Table]]:
    """The members of a union of tables, by the `kind` that each declares."""
    return {
        typing.get_args(table.model_fields["kind"].annotation)[0]: table
        for table in typing.get_args(union)
    }


def by_kind(union: Any) -> WrapValidator:
    """Validate against the one member that `kind` names, so that errors speak of it alone."""
    tables = tables_of(union)

    def choose(keys: Any, _: Any) -> Table:
        if isinstance(keys, Table):
            return keys
        if not isinstance(keys, dict) or "kind" not in keys:
            raise InputError(f"expected a table with a kind. {did_you_mean('', tables)}")
        kind = normal_word(str(keys["kind"]))
        if kind not in tables:
            raise InputError(f'there is no kind "{keys["kind"]}". {did_you_mean(kind, tables)}')
        return tables[kind].model_validate(keys | {"kind": kind})

    return WrapValidator(choose)
