"""State with named fields, which Python sets up and compiled code steps.

    class Counter(Struct):
        count: int
        history: Doubles

A struct is a C struct of 8-byte fields, passed by pointer. Compiled code sees no array objects,
so it counts no references and cannot allocate. A field that is not given starts as 0 or null.
"""

import typing
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import imputils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import NativeValue, infer_getattr, intrinsic, models, register_model, unbox

from forerun.native.compiler import entry
from forerun.native.intrinsics import load_acquire, store_release
from forerun.native.types import Atomic, Channels, numba_type

_ROLES = {Atomic: "atomic", Channels: "channels"}
# What a field of each role holds in a plain struct, and the role that makes that a constant.
_PLAIN = {"channels": (1, "one"), "rare": (0, "null")}


class StructType(types.Type):
    """numba's view of a Struct subclass: for each field, its slot, its type and its role."""

    def __init__(self, name: str, fields: dict[str, tuple[int, Any, str]]) -> None:
        self.fields = fields
        super().__init__(name)

    def plain(self) -> "StructType":
        """The same memory, where this struct and all that it points to are plain."""

        def narrowed(kind: Any) -> Any:
            if isinstance(kind, types.CPointer):
                return types.CPointer(narrowed(kind.dtype))
            return kind.plain() if isinstance(kind, StructType) else kind

        fields = {
            name: (slot, kind, _PLAIN[role][1]) if role in _PLAIN else (slot, narrowed(kind), role)
            for name, (slot, kind, role) in self.fields.items()
        }
        # Without such fields it stays the same type, so that its steps are compiled only once.
        return self if fields == self.fields else StructType(f"{self.name}.plain", fields)


class Struct:
    """Holds the memory, and keeps alive whatever the memory points to."""

    _numba_type_: ClassVar[StructType]
    _slots: np.ndarray
    _referents: dict[str, Any]

    def __init_subclass__(cls) -> None:
        hints = typing.get_type_hints(cls, include_extras=True)
        fields = {
            name: (slot, numba_type(hints[name]), _role(hints[name]))
            for slot, name in enumerate(name for name in hints if not name.startswith("_"))
        }
        cls._numba_type_ = StructType(f"{cls.__module__}.{cls.__qualname__}", fields)

    def __init__(self, **values: Any) -> None:
        self._use(np.zeros(len(self._numba_type_.fields), dtype=np.int64))
        for name, value in values.items():
            setattr(self, name, value)

    @classmethod
    def with_fields(cls, module: str, fields: dict[str, Any]) -> Any:
        """A struct whose fields come from a table, and which `module` declares."""
        return type("_".join(fields), (cls,), {"__annotations__": fields, "__module__": module})

    @classmethod
    def over(cls, memory: Any, offset: int = 0) -> Self:
        """The struct that lies in shared `memory`. Only its scalars mean the same in two processes."""
        struct = cls.__new__(cls)
        struct._use(np.frombuffer(memory, np.int64, len(cls._numba_type_.fields), offset))
        return struct

    def _use(self, slots: np.ndarray) -> None:
        self.__dict__.update(_slots=slots, _referents={}, address=slots.ctypes.data)

    if typing.TYPE_CHECKING:
        address: int
    else:

        def __getattr__(self, name):
            slot, kind, role = self._field(name)
            if role == "atomic":
                return _load(self.address + 8 * slot)
            if kind == types.float64:
                return float(self._slots.view(np.float64)[slot])
            if kind in (types.int64, types.boolean):
                return (int if kind == types.int64 else bool)(self._slots[slot])
            return self._referents.get(name, (None,))[0]

        def __setattr__(self, name, value):
            slot, kind, role = self._field(name)
            if role == "atomic":
                _store(self.address + 8 * slot, value)
            elif kind == types.float64:
                self._slots.view(np.float64)[slot] = value
            elif kind in (types.int64, types.boolean):
                self._slots[slot] = value
            else:
                self._slots[slot], self._referents[name] = _pointer_to(value, kind)

    def parts(self) -> Iterator["Struct"]:
        """Itself, and all the structs that it points to."""
        yield self
        for value, *_ in self._referents.values():
            for part in value if isinstance(value, list) else [value]:
                if isinstance(part, Struct):
                    yield from part.parts()

    def is_plain(self) -> bool:
        """Whether it and all that it points to have one channel, and nothing `Rare`."""
        return all(
            part._slots[slot] == _PLAIN[role][0]
            for part in self.parts()
            for slot, _, role in part._numba_type_.fields.values()
            if role in _PLAIN
        )

    def address_of_field(self, name: str) -> int:
        return self.address + 8 * self._field(name)[0]

    def _field(self, name: str) -> tuple[int, Any, str]:
        if name not in self._numba_type_.fields:
            raise AttributeError(f"{type(self).__name__} has no field {name}")
        return self._numba_type_.fields[name]


def _role(hint: Any) -> str:
    return str(hint.__metadata__[0]) if hasattr(hint, "__metadata__") else _ROLES.get(hint, "")


def _pointer_to(value: Any, kind: Any) -> tuple[int, tuple[Any, ...]]:
    """An address, and the objects that must outlive it, the first being the field's value."""
    if value is None:
        return 0, (None,)
    if isinstance(kind, StructType):
        if value._numba_type_ != kind:
            raise TypeError(f"expected {kind}, not {value._numba_type_}")
        return value.address, (value,)
    if isinstance(kind.dtype, StructType):
        addresses = np.array([_pointer_to(item, kind.dtype)[0] for item in value], dtype=np.int64)
        return addresses.ctypes.data, (list(value), addresses)
    array = np.ascontiguousarray(value, dtype=str(kind.dtype))
    return array.ctypes.data, (array,)


@entry
def _load(address: int) -> int:
    return int(load_acquire(address))


@entry
def _store(address: int, value: int) -> None:
    store_release(address, value)


@intrinsic
def as_plain(_: Any, struct: StructType) -> Any:
    """A struct that `is_plain`, for a second compilation with no loop over channels or rare step."""
    return struct.plain()(struct), lambda _context, _builder, _signature, values: values[0]


register_model(StructType)(models.OpaqueModel)


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = StructType

    def generic_resolve(self, struct: StructType, name: str) -> Any:
        return struct.fields[name][1] if name in struct.fields else None


def _field_pointer(context: Any, builder: Any, struct: StructType, value: Any, name: str) -> Any:
    slot, kind, _ = struct.fields[name]
    address = builder.gep(value, [ir.Constant(ir.IntType(64), 8 * slot)], inbounds=True)
    return builder.bitcast(address, context.get_data_type(kind).as_pointer())


@imputils.lower_getattr_generic(StructType)
def _get_field(context: Any, builder: Any, struct: StructType, value: Any, name: str) -> Any:
    _, kind, role = struct.fields[name]
    if role == "null":
        return context.get_constant_null(kind)
    if role == "one":
        return context.get_constant(kind, 1)
    pointer = _field_pointer(context, builder, struct, value, name)
    if role == "atomic":
        return builder.load_atomic(pointer, "acquire", 8)
    return context.unpack_value(builder, kind, pointer)


@imputils.lower_setattr_generic(StructType)
def _set_field(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    struct, given = signature.args
    _, kind, role = struct.fields[name]
    pointer = _field_pointer(context, builder, struct, arguments[0], name)
    value = context.cast(builder, arguments[1], given, kind)
    if role == "atomic":
        builder.store_atomic(value, pointer, "release", 8)
    else:
        context.pack_value(builder, kind, value, pointer)


@unbox(StructType)
def _unbox(struct: StructType, instance: Any, unboxer: Any) -> Any:
    address = unboxer.pyapi.object_getattr_string(instance, "address")
    pointer = unboxer.pyapi.long_as_voidptr(address)
    unboxer.pyapi.decref(address)
    return NativeValue(pointer)
