"""Array types, and the base of the immutable records that hold arrays."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from forerun.errors import InputError

Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.inexact[Any]]
Integers = NDArray[np.int64]


def real_rows(values: Complexes) -> Floats:
    """Real parts above imaginary parts, for least squares with real unknowns."""
    return np.concatenate([values.real, values.imag])


def number_or_lists(values: Floats) -> Any:
    """As a user would write them: a single one needs no list."""
    return values.item() if values.size == 1 else values.tolist()


@dataclass(frozen=True, eq=False)
class Frozen:
    """A dataclass whose arrays are read-only copies, of the dtype that their annotation names."""

    def __post_init__(self) -> None:
        for field in fields(self):
            for annotation, dtype in _DTYPES:
                if field.type == annotation:
                    array = np.array(getattr(self, field.name), dtype=dtype, order="C")
                    array.flags.writeable = False
                    object.__setattr__(self, field.name, array)
        self.check()

    def check(self) -> None:
        """Raise InputError unless the fields fit together."""

    def expect_shape(self, name: str, *shape: int | None) -> None:
        """Check one array's shape; None admits any length."""
        found = getattr(self, name).shape
        if len(found) != len(shape) or any(
            wanted not in (None, length) for wanted, length in zip(shape, found, strict=True)
        ):
            self.expect(False, f"{name} has shape {found}, not {shape}")

    def expect_within(self, low: float, high: float, *names: str) -> None:
        """Check that every number in these fields is from `low` to `high`, and so no NaN."""
        for name in names:
            values = np.asarray(getattr(self, name))
            for value in values[~((low <= values) & (values <= high))]:
                self.expect(False, f"{name} is out of range: it holds {value:g}")

    def expect_ranges(self, *names: str) -> None:
        """Check fields whose rows are low and high."""
        for name in names:
            low, high = getattr(self, name)
            self.expect((low < high).all(), f"{name} has a low end that is not below its high end")

    def expect(self, holds: object, otherwise: str) -> None:
        if not holds:
            raise InputError(f"{type(self).__name__}: {otherwise}.")


_DTYPES = ((Floats, np.float64), (Complexes, np.complex128), (Integers, np.int64))
