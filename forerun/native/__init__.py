"""What compiled code is built from: structs, pointers, C calls and the compilation cache."""

from forerun.native.compiler import Entry, compiled, entry
from forerun.native.intrinsics import address_of, call_double, call_int32, call_int64, offset
from forerun.native.structs import Struct
from forerun.native.types import Atomic, Bytes, Doubles, Int32, Int32s, Int64s, Structs

__all__ = [
    "Atomic",
    "Bytes",
    "Doubles",
    "Entry",
    "Int32",
    "Int32s",
    "Int64s",
    "Struct",
    "Structs",
    "address_of",
    "call_double",
    "call_int32",
    "call_int64",
    "compiled",
    "entry",
    "offset",
]
