"""The public models and their parts, found from the classes themselves."""

import difflib
import functools
import inspect
import re
import textwrap
from collections.abc import Mapping
from typing import Any

import jaxew
from jaxew._cli.messages import UsageError

#: The arguments that take a part, and what a list of such parts is called.
PARTS = {"model": "Models", "dist": "Distributions", "loss": "Losses", "penalty": "Penalties"}


def cli_name(name: str) -> str:
    """A class's name as it is typed: AutoETS is auto-ets."""
    return (
        re.sub("(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "-", name).lower().replace("pro-par", "propar")
    )


def _key(name: str) -> str:
    return re.sub("[-_]", "", name.lower())


def _is_part(role: str, thing: Any) -> bool:
    if not inspect.isclass(thing) or inspect.isabstract(thing):
        return False
    if role == "model":
        return hasattr(thing, "log_likelihood") and hasattr(thing, "_title") and thing is not jaxew.Best
    if role == "dist":
        return issubclass(thing, jaxew.Distribution) and thing is not jaxew.ExponentialFamily
    return True


@functools.cache
def classes(role: str) -> dict[str, Any]:
    home: Any = {"loss": jaxew.losses, "penalty": jaxew.penalties}.get(role, jaxew)
    found = {name: getattr(home, name) for name in home.__all__}
    return {cli_name(name): thing for name, thing in sorted(found.items()) if _is_part(role, thing)}


def find(role: str, name: str) -> Any:
    known = classes(role)
    for spelling, found in known.items():
        if _key(spelling) == _key(name):
            return found
    name = name.replace("_", "-")
    if role == "model" and _key(name) in map(_key, classes("dist")):
        raise UsageError(f"{name} is a distribution, and not a model: give it as --dist")
    close = difflib.get_close_matches(name.lower(), known, 3)
    hint = f"did you mean {' or '.join(close)}?" if close else f"there are {', '.join(known)}."
    raise UsageError(f"there is no {role} {name!r}; {hint} `jaxew models` describes them")


def settings(cls: Any) -> Mapping[str, inspect.Parameter]:
    """The arguments that can be typed. A prior is a function."""
    found = inspect.signature(cls).parameters
    return {name: one for name, one in found.items() if name != "prior"}


def _entry(name: str, cls: Any) -> str:
    shown = [
        key if one.default is one.empty else f"{key}={'none' if one.default is None else one.default}"
        for key, one in settings(cls).items()
    ]
    summary = " ".join((inspect.getdoc(cls) or "").partition("\n\n")[0].split())
    lines = textwrap.wrap(
        f"{name}({', '.join(shown)})" if shown else name, 100, initial_indent="  ", subsequent_indent="    "
    )
    return "\n".join(lines + textwrap.wrap(summary, 100, initial_indent=" " * 6, subsequent_indent=" " * 6))


def listing() -> str:
    sections = [
        "\n".join([f"{title}:", *(_entry(*pair) for pair in classes(role).items())])
        for role, title in PARTS.items()
    ]
    usage = (
        "A parameter that is none is estimated. These two are the same:\n"
        "  --model ew --dist negative-binomial --set lam=0.9 --set dispersion=0.5\n"
        "  --model 'ew(negative-binomial(0.5), lam=0.9)'\n"
        "With --best or --combine, several --model are the candidates of each series."
    )
    return "\n\n".join([*sections, usage]) + "\n"
