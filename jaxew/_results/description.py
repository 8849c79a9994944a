"""Models and labels as JSON, and back. Names are looked up among known objects, and never imported."""

import dataclasses
import datetime
import decimal
import uuid
from collections import namedtuple
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from jaxew._distributions.base import Distribution
from jaxew._distributions.methods import is_built_in
from jaxew._distributions.parameters import Partly, is_note, is_unused, stored, unchecked
from jaxew._models.model import Model
from jaxew._models.selector import Selector
from jaxew._objectives.loss import UserLoss, as_loss
from jaxew._objectives.penalty import Penalty, UserPenalty, as_penalty

# Types that are kept as text: their tag, and the ways there and back.
_TEXTS: dict[str, tuple[type, Callable[[Any], str], Callable[[str], Any]]] = {
    "timestamp": (datetime.datetime, lambda value: value.isoformat(), pd.Timestamp),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "uuid": (uuid.UUID, str, uuid.UUID),
    "decimal": (decimal.Decimal, str, decimal.Decimal),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
}


def _name(cls: type) -> str:
    """A loss goes by its module too, as a distribution may have the same name."""
    return f"losses.{cls.__name__}" if cls.__module__ == "jaxew.losses" else cls.__name__


def _saved_fields(cls: Any) -> dict[str, dataclasses.Field]:
    return {field.name: field for field in dataclasses.fields(cls) if not is_note(field)}


def _descendants(base: Any) -> Iterator[type]:
    for child in base.__subclasses__():
        yield child
        yield from _descendants(child)


def describe(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic | jax.Array) and value.dtype.kind in "biuf":
        return {"array": np.asarray(value).tolist(), "dtype": value.dtype.name}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Partly):
        return value.tolist()
    if isinstance(value, list):
        return [describe(item) for item in value]
    if isinstance(value, tuple):
        return {"tuple": describe(list(value))} | (
            {"names": value._fields} if hasattr(value, "_fields") else {}
        )
    if isinstance(value, UserLoss | UserPenalty):
        return describe(value.function)
    if isinstance(value, eqx.Module):
        held = {field: getattr(value, name) for name, field in _saved_fields(type(value)).items()}
        fields = {field.name: describe(own) for field, own in held.items() if not is_unused(field, own)}
        return {"class" if is_built_in(type(value)) else "user_class": _name(type(value)), "fields": fields}
    for tag, (kind, to_text, _) in _TEXTS.items():
        if isinstance(value, kind):
            return {tag: to_text(value)}
    if callable(value) and hasattr(value, "__name__"):
        if value.__name__ == "<lambda>":
            raise ValueError("a lambda cannot be saved, as functions are saved by name: define it with def")
        return {"user_function": value.__name__}
    raise ValueError(
        f"{value!r}, a {type(value).__name__}, cannot be saved: use numbers or text in its place"
    )


def _module(cls: Any, fields: dict[str, Any]) -> Any:
    """A field that the class has gained since takes its default."""
    declared = _saved_fields(cls)
    needed = {name for name, f in declared.items() if f.default is f.default_factory is dataclasses.MISSING}
    if not needed <= fields.keys() <= declared.keys():
        raise ValueError(
            f"it has {cls.__name__} with the fields {[*fields]}, but that class has {[*declared]}"
        )
    for name, value in fields.items():
        if (convert := declared[name].metadata.get("converter")) in (as_loss, as_penalty) or (
            convert is stored and isinstance(value, list)
        ):
            fields[name] = convert(value)
    return unchecked(cls, **fields)


def rebuild(described: Any, types: dict[str, Any]) -> Any:
    """The inverse of `describe`. `types` holds the user's classes and functions by name."""
    if isinstance(described, list):
        return [rebuild(item, types) for item in described]
    if not isinstance(described, dict):
        return described
    tag, content = next(iter(described.items()))
    if tag == "array":
        return np.array(content, described["dtype"])[()]
    if tag == "tuple":
        items = rebuild(content, types)
        return (
            namedtuple("Named", described["names"], rename=True)(*items)
            if "names" in described
            else tuple(items)
        )
    if tag in _TEXTS:
        return _TEXTS[tag][2](content)
    if tag == "class":
        ours = {
            _name(c): c
            for base in (Distribution, Model, Selector, Penalty)
            for c in _descendants(base)
            if is_built_in(c)
        }
        if content not in ours:
            raise ValueError(f"it uses {content}, which this version of jaxew does not have")
        found = ours[content]
    elif content in types:
        found = types[content]
    else:
        raise ValueError(
            f"it uses {content}, which is not jaxew's own: pass it, as in load(path, types=({content},))"
        )
    if tag == "user_function":
        return found
    return _module(found, {name: rebuild(field, types) for name, field in described["fields"].items()})
