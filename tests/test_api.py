"""The public surface is a promise: a line of `api.txt` may be added or gain an argument, but never go."""

import enum
import inspect
from pathlib import Path

import jaxew as jx
import jaxew.dask
from jaxew._distributions.report import Report
from jaxew._models.ets.combination import ETSCombination
from jaxew._results.diagnostics import Diagnostics
from jaxew._results.paths import FittedPath

MODULES = jx, jx.constraints, jx.datasets, jx.losses, jx.penalties, jaxew.dask
#: Classes that users are handed, and never construct.
RETURNED = {
    "Report": Report,
    "Diagnostics": Diagnostics,
    "FittedPath": FittedPath,
    "ETSCombination": ETSCombination,
}
NOT_CONSTRUCTED = {
    *RETURNED.values(),
    jx.Fit,
    jx.Fits,
    jx.Forecast,
    jx.Path,
    jaxew.dask.Fits,
    jaxew.dask.Forecast,
}


def arguments(function):
    parameters = inspect.signature(function).parameters.values()
    return inspect.Signature([p.replace(annotation=p.empty) for p in parameters if p.name != "self"])


def lines(name, thing):
    if not inspect.isclass(thing):
        yield name + (str(arguments(thing)) if inspect.isfunction(thing) else "")
    elif issubclass(thing, enum.Enum | Exception):
        yield f"{name}: {', '.join(getattr(thing, '__members__', [thing.__base__.__name__]))}"
    else:
        yield name + ("" if thing in NOT_CONSTRUCTED else str(arguments(thing)))
        is_part = issubclass(thing, jx.Distribution) and thing not in (jx.Distribution, jx.ExponentialFamily)
        # A built-in family has the methods of its base, which are listed there.
        known = dir(jx.ExponentialFamily) if is_part else ()
        fields = getattr(thing, "__dataclass_fields__", ())
        for member in dir(thing):
            if not (member.startswith("_") or member in known or member in fields):
                value = inspect.getattr_static(thing, member)
                yield from lines(f"{name}.{member}", getattr(value, "method", value))


def surface():
    named = {
        f"{module.__name__}.{name}": getattr(module, name) for module in MODULES for name in module.__all__
    }
    return [line for name, thing in sorted((named | RETURNED).items()) for line in lines(name, thing)]


def test_the_reference_has_every_public_name():
    page = (Path(__file__).parent.parent / "docs" / "api.md").read_text("utf-8")
    documented = {line.rpartition(".")[2] for line in page.splitlines() if line.startswith(":::")}
    assert documented >= set(jx.__all__)


def test_the_public_names_and_signatures():
    assert surface() == (Path(__file__).parent / "api.txt").read_text("utf-8").splitlines()
