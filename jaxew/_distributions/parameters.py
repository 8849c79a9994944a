"""Static parameters: declaring them, finding them in a model, and setting them."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import numpy as np

from jaxew.constraints import Constraint

#: A number or array, or None for "estimate it".
Param = Any
#: Parameters by name.
Values = dict[str, Param]
M = TypeVar("M")
_KEY, _NOTE, _RARE = "jaxew.param", "jaxew.note", "jaxew.rare"


class Declaration(NamedTuple):
    constraint: Constraint
    start: Any
    estimable: bool
    #: False if its estimate is its starting value.
    searched: bool = True
    #: The input without which it plays no part.
    needs: str | None = None
    #: The module's flag without which None means that there is no such parameter.
    asked_by: str | None = None


class Slot(NamedTuple):
    """One parameter of a model: where it is, how it was declared, and its value."""

    path: tuple[str, ...]
    declaration: Declaration
    value: Param


@dataclasses.dataclass(frozen=True)
class Partly:
    """A parameter with None for the entries that are to be estimated. As an array, it has NaN there."""

    entries: tuple[float | None, ...]
    shape: tuple[int, ...]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.entries, float).reshape(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def tolist(self) -> list[Any]:
        return list(np.array(self.entries, object).reshape(self.shape).tolist())

    def __repr__(self) -> str:
        return repr(self.tolist())


def stored(value: Any) -> Param:
    # `filter_grad` would skip a Python float, and `filter_jit` would retrace for each.
    if value is None or isinstance(value, jax.Array | Partly):
        return value
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        return jax.numpy.asarray(value)
    array = np.asarray(value)
    if array.dtype == object and array.ndim and any(entry is None for entry in array.flat):
        given = [entry for entry in array.flat if entry is not None]
        if all(isinstance(entry, numbers.Real) and math.isfinite(entry) for entry in given):
            return Partly(tuple(None if entry is None else float(entry) for entry in array.flat), array.shape)
    # What is not a number is kept as it is, for `check_ranges` to refuse by name.
    return array.astype(np.float64)[()] if array.dtype.kind in "biuf" else value


def _field(declaration: Declaration, default: Any, **options: Any) -> Any:
    if not isinstance(declaration.constraint, Constraint):
        raise TypeError(f"param() takes a member of jaxew.constraints, not {declaration.constraint!r}")
    return eqx.field(default=default, converter=stored, metadata={_KEY: declaration}, **options)


def param(
    constraint: Constraint,
    start: Any = None,
    *,
    default: Any = None,
    searched: bool = True,
    needs: str | None = None,
    kw_only: bool = False,
) -> Any:
    """Declare a static parameter of a distribution or a model. Where it is None, `fit` estimates it.

    Args:
        constraint: Its range, from `jaxew.constraints`.
        start: Where the search starts, and so its shape. By default, a number well inside the range.
        default: Its value when the constructor is not given one.
        searched: For a model, False keeps the value that `guess` gives, as for a sample moment.
        needs: For a model, "x" or "n" if the parameter has no use without that input. It then stays None.
        kw_only: Whether the constructor takes it only by name.
    """
    if needs not in (None, "n", "x"):
        raise ValueError(f"needs must be 'x', 'n' or None, but it is {needs!r}")
    # False would override a class's own `KW_ONLY`.
    options = {"kw_only": True} if kw_only else {}
    field = _field(Declaration(constraint, stored(start), True, searched, needs), default, **options)
    if start is not None:
        check_range("start", stored(start), constraint)
    return field


def constant(constraint: Constraint, default: Any, *, kw_only: bool = False) -> Any:
    """Declare a number that is checked, reported and saved like a parameter, but never estimated."""
    return _field(Declaration(constraint, None, estimable=False), default, kw_only=kw_only)


def optional(constraint: Constraint, asked_by: str) -> Any:
    """Declare a parameter that a module has only if it is given, or if the flag `asked_by` is set."""
    declared = {_KEY: Declaration(constraint, None, True, asked_by=asked_by), _RARE: True}
    return eqx.field(default=None, converter=stored, metadata=declared, kw_only=True)


def rare_option(default: Any, **options: Any) -> Any:
    """Declare a static keyword that is saved only where it is used."""
    return eqx.field(default=default, static=True, kw_only=True, metadata={_RARE: True}, **options)


def is_unused(field: dataclasses.Field, value: Any) -> bool:
    return _RARE in field.metadata and value is field.default


def finding(constraint: Constraint) -> Any:
    """Declare an array that a fit finds in each series. It is saved, but no constructor takes it."""
    declared = {_KEY: Declaration(constraint, None, estimable=False)}
    return eqx.field(default_factory=lambda: None, init=False, repr=False, metadata=declared | {_NOTE: True})


def note(default: Any) -> Any:
    """Declare a static option that a model works out for itself. It is private, and never saved."""
    return eqx.field(
        default_factory=lambda: default, init=False, repr=False, static=True, metadata={_NOTE: True}
    )


def is_note(field: dataclasses.Field) -> bool:
    return _NOTE in field.metadata


@functools.lru_cache(256)
def _declarations(cls: Any) -> tuple[tuple[str, Declaration | None], ...]:
    return tuple((field.name, field.metadata.get(_KEY)) for field in dataclasses.fields(cls))


def _walk(module: eqx.Module, path: tuple[str, ...]) -> Iterator[Slot]:
    # A module's own `getattr` is slow, and every fit walks its model many times.
    children = []
    for name, declared in _declarations(type(module)):
        value = object.__getattribute__(module, name)
        if declared is None:
            children.append((name, value))
        elif value is not None or declared.asked_by is None or getattr(module, declared.asked_by):
            yield Slot((*path, name), declared, value)
    for name, child in children:
        if isinstance(child, eqx.Module):
            yield from _walk(child, (*path, name))


def slots(module: eqx.Module) -> dict[str, Slot]:
    """Every parameter by name, outermost first. One whose name is taken goes by its path: `dist.alpha`."""
    found: dict[str, Slot] = {}
    for slot in _walk(module, ()):
        name = slot.path[-1]
        found[".".join(part for part in slot.path if part[0] != "_") if name in found else name] = slot
    return found


def values_of(module: eqx.Module) -> Values:
    """The parameters that have a value."""
    return {name: slot.value for name, slot in slots(module).items() if not _is_open(slot.value)}


def _is_open(value: Param) -> bool:
    return value is None or isinstance(value, Partly)


def pins_of(module: eqx.Module) -> Values:
    """The parameters of which only some entries are given, with NaN for the rest."""
    return {name: np.asarray(s.value) for name, s in slots(module).items() if isinstance(s.value, Partly)}


def unset(module: eqx.Module) -> tuple[str, ...]:
    """The names of the parameters that are left to be estimated."""
    return tuple(name for name, s in slots(module).items() if _is_open(s.value) and s.declaration.estimable)


def replace(module: M, **fields: Any) -> M:
    """A copy with other fields. It skips the constructor's checks: a fit may lie on an edge or be NaN."""
    # Not `copy.copy`: equinox would take the copy for one under construction, and hold it for ever.
    other = object.__new__(type(module))
    vars(other).update(vars(module), **fields)
    return other


def unchecked(cls: type[M], **fields: Any) -> M:
    """An instance made without its constructor. A field that is left out takes its default."""
    for field in dataclasses.fields(cast(Any, cls)):
        default = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
        if fields.setdefault(field.name, default) is dataclasses.MISSING:
            raise TypeError(f"{cls.__name__} needs {field.name}")
    return replace(object.__new__(cls), **fields)


def recast(module: eqx.Module, cls: type[M], **fields: Any) -> M:
    """An instance of another class, with the fields that the two share."""
    shared = {field.name for field in dataclasses.fields(cast(Any, cls))} & vars(module).keys()
    return unchecked(cls, **{name: getattr(module, name) for name in shared} | fields)


def assign(module: M, values: Mapping[str, Param]) -> M:
    """A copy with the named parameters set, at whatever depth they are."""

    def put(node: Any, path: tuple[str, ...], value: Param) -> Any:
        return replace(node, **{path[0]: put(getattr(node, path[0]), path[1:], value)}) if path else value

    found = slots(cast(eqx.Module, module))
    for name, value in values.items():
        module = put(module, found[name].path, value)
    return module


def check_range(name: str, value: Param, constraint: Constraint) -> None:
    """Refuse a value outside its range. A traced one cannot be seen, and gives NaN later instead."""
    if value is None or isinstance(value, jax.core.Tracer):
        return
    array = np.asarray(value)
    if isinstance(value, Partly):
        # The range of a whole vector can be checked only with the estimates.
        if constraint.event_ndim or np.all(constraint.check(array[~np.isnan(array)])):
            return
        raise ValueError(f"{name} must be {constraint}, but it is {value!r}")
    if array.dtype.kind in "biuf" and array.ndim >= constraint.event_ndim:
        with np.errstate(all="ignore"):
            inside = constraint.check(array.astype(np.float64))
        if isinstance(inside, jax.core.Tracer) or np.all(inside):
            return
    raise ValueError(f"{name} must be {constraint}, but it is {array.tolist()!r}")


def check_ranges(module: eqx.Module) -> None:
    """Check each of the module's own parameters against its declaration."""
    for name, slot in slots(module).items():
        if len(slot.path) == 1:
            check_range(name, slot.value, slot.declaration.constraint)


def require_values(module: eqx.Module, unused: tuple[str, ...] = ()) -> None:
    if missing := [name for name in unset(module) if name not in unused]:
        raise ValueError(
            f"{type(module).__name__} has no value for {', '.join(missing)}: give one, or use the "
            "`.model` of `jaxew.fit`"
        )
