"""Dataclasses to strict JSON values, and stored values back to their types, which are checked."""

import math
from collections.abc import Mapping
from dataclasses import MISSING, fields, is_dataclass
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints, is_typeddict


def encode(value: Any) -> Any:
    """JSON has no NaN or infinity, so these become the strings "nan", "inf" and "-inf"."""
    if is_dataclass(value):
        return {field.name: encode(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, Mapping):
        return {key: encode(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    value = value.item() if hasattr(value, "item") else value
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def decode(value: Any, hint: Any, where: str) -> Any:
    """`value` as the type `hint`, or a ValueError that says `where` it is something else."""
    origin = get_origin(hint)
    arguments = get_args(hint)
    if hint is float and (type(value) in (int, float) or value in ("nan", "inf", "-inf")):
        return float(value)
    if type(value) is hint or (origin is Literal and value in arguments):
        return value
    if origin in (UnionType, Union):  # The only unions are `X | None`.
        return None if value is None else decode(value, arguments[0], where)
    if origin in (list, tuple) and isinstance(value, list | tuple):
        return origin(decode(item, arguments[0], where) for item in value)
    if origin is dict and isinstance(value, dict):
        keys, items = arguments
        return {decode(key, keys, where): decode(item, items, where) for key, item in value.items()}
    if (is_dataclass(hint) or is_typeddict(hint)) and isinstance(value, dict):
        return _decode_fields(value, hint, where)
    raise ValueError(f"`{where}` holds {value!r:.40}, which is not a valid value there")


def _decode_fields(value: dict[str, Any], cls: Any, where: str) -> Any:
    if is_typeddict(cls):
        required = cls.__required_keys__
    else:
        required = {f.name for f in fields(cls) if f.default is f.default_factory is MISSING}
    found = {}
    for name, hint in get_type_hints(cls).items():
        path = f"{where}.{name}".lstrip(".")
        if name in value:
            found[name] = decode(value[name], hint, path)
        elif name in required:
            raise ValueError(f"`{path}` is missing")
    return cls(**found)
