"""The keys of a plant, picked from the variables of a model file under their usual names."""

import difflib
from collections.abc import Mapping
from typing import Any

import numpy as np

from forerun.errors import InputError, naming
from forerun.files.numbers import as_matrix, as_real, is_list
from forerun.files.plant_keys import MODE_KEYS, PLANT_KEYS
from forerun.files.variables import Cell, Unreadable, members

_ALIASES = {
    **{key.lower(): key for key in PLANT_KEYS},
    "numerator": "num",
    "denominator": "den",
    "z": "zeros",
    "p": "poles",
    "k": "gain",
    **dict.fromkeys(("ts", "sampletime"), "dt"),
    **dict.fromkeys(("inputdelay", "outputdelay", "iodelay", "deadtime"), "delay"),
}
_FORMS = ({"num", "den"}, {"poles", "gain"}, {"A", "B", "C"}, {"modes"})
_OPTIONAL = {"poles": "zeros", "A": "D"}
_MATLAB_MODELS = ("tf", "zpk", "ss", "idtf", "idss", "idpoly", "idproc", "genss", "uss")
_EXPORTS = {
    "tf": ("[num, den, Ts] = tfdata({});", "'num', 'den'"),
    "zpk": ("[z, p, k, Ts] = zpkdata({});", "'z', 'p', 'k'"),
    "ss": ("[A, B, C, D, Ts] = ssdata({});", "'A', 'B', 'C', 'D'"),
}


def plant_fields(variables: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of the one model among `variables`, or in one struct among them."""
    scope = _scope(variables)
    names: dict[str, list[str]] = {}
    for name in scope:
        if key := _key_of_value(name, scope[name]):
            names.setdefault(key, []).append(name)
    forms = _complete_forms(scope)
    if forms:
        # The rest of a saved workspace may well hold a k or an A of its own.
        wanted = {key for form in forms for key in form}
        wanted |= {"delay", "dt", *(_OPTIONAL[key] for key in wanted & _OPTIONAL.keys())}
        names = {key: found for key, found in names.items() if key in wanted}
    _refuse_misspelt(scope, set(names))
    delays = names.pop("delay", [])
    fields = {key: _one_value(key, found, scope) for key, found in names.items()}
    if "modes" in fields:
        fields["modes"] = _modes(fields["modes"])
    return fields | _delay({name: scope[name] for name in delays}, fields.get("dt"))


def _key(name: str) -> str | None:
    return _ALIASES.get(name.strip().lower().replace("_", ""))


def _key_of_value(name: str, value: Any) -> str | None:
    """A struct or an object called P or K is a plant or a controller, not poles or a gain."""
    whole = isinstance(value, dict) or (isinstance(value, Unreadable) and value.kind != "pickle")
    return None if value is None or (whole and len(name) == 1) else _key(name)


def _complete_forms(variables: Mapping[str, Any]) -> list[set[str]]:
    keys = {_key_of_value(name, value) for name, value in variables.items()}
    return [form for form in _FORMS if form <= keys]


def _scope(variables: Mapping[str, Any]) -> Mapping[str, Any]:
    if _complete_forms(variables):
        return variables
    nested = dict(members(variables))
    structs = [n for n, v in nested.items() if isinstance(v, dict) and _complete_forms(v)]
    structs = [n for n in structs if n in variables] or structs
    if len(structs) > 1:
        raise InputError(f"holds several models ({', '.join(structs)}). Save only one of them.")
    if structs:
        times = {name: value for name, value in variables.items() if _key(name) in ("dt", "delay")}
        if times.keys() - nested[structs[0]].keys():
            raise InputError(
                f"{next(iter(times))} stands outside the model {structs[0]}, and may or may not "
                "belong to it. Move it inside, or remove it."
            )
        return nested[structs[0]]
    for name, value in nested.items():
        if isinstance(value, Unreadable) and value.kind in _MATLAB_MODELS:
            name = value.name if value.name and name in variables else name
            extract, saved = _EXPORTS.get(value.kind.removeprefix("id"), _EXPORTS["ss"])
            raise InputError(
                f"{name} is a MATLAB {value.kind} object, which only MATLAB can read. Export its "
                f"numbers there:\n    {extract.format(name)} InputDelay = totaldelay({name}); "
                f"save('model.mat', {saved}, 'Ts', 'InputDelay')"
            )
    return variables


def _refuse_misspelt(variables: Mapping[str, Any], present: set[str]) -> None:
    absent = [alias for alias, key in _ALIASES.items() if key not in present and len(alias) > 2]
    complete = bool(_complete_forms(variables))
    if complete:
        absent = [alias for alias in absent if _ALIASES[alias] in ("delay", "dt", "zeros")]
        absent = [alias for alias in absent if _ALIASES[alias] != "zeros" or "poles" in present]
    for name, value in variables.items():
        if _key(name) or value is None:
            continue
        plain = name.lower().replace("_", "")
        near = difflib.get_close_matches(plain, absent, n=1, cutoff=0.78 if complete else 0.66)
        near += [alias for alias in absent if alias == "delay" and alias in plain]
        if near and plain != "delta" and not (plain == "internaldelay" and not np.size(value)):
            raise InputError(
                f'unknown key "{name}". Did you mean "{_ALIASES[near[0]]}"? If not, remove it.'
            )
        if plain == "e" and "A" in present and np.size(value) and _is_descriptor(value, variables):
            raise InputError(f"{name} makes this a descriptor model. Save {name}\\A and {name}\\B.")
        if plain == "variable" and "^-1" in str(value):
            raise InputError(f"the model is in powers of {value}. Save it in powers of z.")


def _is_descriptor(e: Any, variables: Mapping[str, Any]) -> bool:
    a = next(value for name, value in variables.items() if _key(name) == "A")
    try:
        e, a = as_matrix(e), as_matrix(a)
    except InputError:
        return False
    return e.shape == a.shape and not np.array_equal(e, np.eye(len(e)))


def _one_value(key: str, names: list[str], variables: Mapping[str, Any]) -> Any:
    values = [_plain(key, name, variables[name]) for name in names]
    if key in names and key in "ABCD":
        return values[names.index(key)]  # beside A, an a is something else
    if any(repr(value) != repr(values[0]) for value in values[1:]):
        raise InputError(f"{names[0]} and {names[1]} both give {key}. Keep one of them.")
    return values[0]


def _plain(key: str, name: str, value: Any) -> Any:
    if isinstance(value, Unreadable):
        raise InputError(
            f"{name} is a {value.kind} object, which cannot be read safely. Save it as an array "
            "of numbers."
        )
    if not isinstance(value, Cell):
        return value
    if key in ("num", "den"):
        return [[np.atleast_1d(entry) for entry in row] for row in value.rows]
    entries = [entry for row in value.rows for entry in row]
    if key != "modes" and len(entries) != 1:
        raise InputError(
            f"{name} is a cell array for several inputs or outputs. Export such a model with "
            "[A, B, C, D, Ts] = ssdata(sys)."
        )
    return entries if key == "modes" else entries[0]


def _modes(modes: Any) -> Any:
    """One table for each mode, also from a struct of vectors or a structured array."""
    if isinstance(modes, np.ndarray) and modes.dtype.names:
        return [{name: mode[name] for name in modes.dtype.names} for mode in modes.ravel()]
    if not isinstance(modes, dict) or (count := np.size(modes.get("frequency", 0))) < 2:
        return modes
    tables: list[dict[str, Any]] = [{} for _ in range(count)]
    for key, value in modes.items():
        rows = value if key in MODE_KEYS[3:] and len(value) == count else np.ravel(value)
        if len(rows) != count:
            raise InputError(f"modes: {key} needs one value, or row, for each of {count} modes.")
        for table, row in zip(tables, rows, strict=True):
            table[key] = row
    return tables


def _delay(delays: Mapping[str, Any], dt: Any) -> dict[str, Any]:
    """MATLAB's delays add up, and count samples in a discrete model. "delay" is in seconds."""
    own = {name: value for name, value in delays.items() if name.lower() in ("delay", "deadtime")}
    total = 0.0
    for name in delays.keys() - own.keys():
        with naming(name):
            values = as_matrix(_plain("delay", name, delays[name]))
            if values.size and np.ptp(values):
                raise InputError(
                    "the channels' delays differ, but a plant has one. Make them equal."
                )
            total += values.max(initial=-np.inf) if values.size else 0.0
    if len(own) + bool(total) > 1:
        raise InputError(f"{' and '.join(delays)} each give a delay. Keep one of them.")
    if own:
        name, value = own.popitem()
        same = is_list(value) and np.size(value) > 1 and len(np.unique(as_matrix(value))) == 1
        return {"delay": np.ravel(value)[0] if same else _plain("delay", name, value)}
    if not total or dt is None:
        return {"delay": total}
    with naming("dt"):
        seconds = as_real(dt)
    if seconds > 0 and total % 1:
        raise InputError(
            f"a discrete MATLAB model counts its delay in samples, but it is {total:g}. "
            'Name it "delay" if it is in seconds.'
        )
    return {"delay": total * seconds if seconds > 0 else total}
