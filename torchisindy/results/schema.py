"""Dataclasses to strict JSON values and back, with types checked on the way in."""

import math
from collections.abc import Mapping
from dataclasses import MISSING, fields, is_dataclass
from types import UnionType
from typing import Any, Literal, get_args, get_origin, get_type_hints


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
    origin, arguments = get_origin(hint), get_args(hint)
    if hint is float and (type(value) in (int, float) or value in ("nan", "inf", "-inf")):
        return float(value)
    if type(value) is hint or (origin is Literal and value in arguments):
        return value
    if origin is UnionType:  # The only unions are `X | None`.
        return None if value is None else decode(value, arguments[0], where)
    if origin in (list, tuple) and isinstance(value, list):
        return origin(decode(item, arguments[0], where) for item in value)
    if origin is dict and isinstance(value, dict):
        return {key: decode(item, arguments[1], where) for key, item in value.items()}
    if isinstance(hint, type) and is_dataclass(hint) and isinstance(value, dict):
        return _decode_fields(value, hint, where)
    raise ValueError(f"`{where}` holds {value!r:.40}, which is not a valid value there")


def _decode_fields(value: dict[str, Any], cls: Any, where: str) -> Any:
    hints, found = get_type_hints(cls), {}
    for field in fields(cls):
        path = f"{where}.{field.name}".lstrip(".")
        if field.name in value:
            found[field.name] = decode(value[field.name], hints[field.name], path)
        elif field.default is MISSING and field.default_factory is MISSING:
            raise ValueError(f"`{path}` is missing")
    return cls(**found)
