"""Model specifications, such as `ew(poisson, lam=0.9)`. They are parsed, and never run."""

import ast
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from jaxew._cli import catalogue
from jaxew._cli.messages import UsageError

_WORDS = {"none": None, "true": True, "false": False}


@dataclass
class Spec:
    """A class and its arguments so far, some of which are specs too."""

    cls: Any
    arguments: dict[str, Any] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return catalogue.cli_name(self.cls.__name__)

    def takes(self, setting: str) -> bool:
        return setting in catalogue.settings(self.cls)

    def lacks(self, setting: str) -> bool:
        return self.takes(setting) and setting not in self.arguments

    def walk(self, path: str = "") -> Iterator[tuple[str, "Spec"]]:
        """This spec and those inside it, each after the path that leads to it."""
        yield path, self
        for name, value in self.arguments.items():
            if isinstance(value, Spec):
                yield from value.walk(f"{path}{name}.")

    def put(self, setting: str, text: str) -> bool:
        """Give a setting to the outermost part that takes it, or to the one on its path: `dist.scale`."""
        prefix, _, name = setting.rpartition(".")
        for path, part in self.walk():
            is_filled_part = name in catalogue.PARTS and any(p.lacks(name) for _, p in self.walk())
            if (part.lacks(name) if is_filled_part else part.takes(name)) and prefix in ("", path[:-1]):
                if name in part.arguments:
                    raise UsageError(f"{name} is given twice for {part.name}")
                part.arguments[name] = parse(text, name)
                return True
        return False

    def build(self) -> Any:
        for name, setting in catalogue.settings(self.cls).items():
            if setting.default is setting.empty and name not in self.arguments:
                raise UsageError(f"{self.name} needs --set {name}=VALUE; `jaxew models` describes it")
        arguments = {k: v.build() if isinstance(v, Spec) else v for k, v in self.arguments.items()}
        try:
            return self.cls(**arguments)
        except (TypeError, ValueError) as error:
            raise UsageError(f"{self}: {error}") from None

    def __str__(self) -> str:
        """As `parse` reads it."""
        names = list(catalogue.settings(self.cls))
        given = {name: self.arguments[name] for name in names if name in self.arguments}
        shown = [str(v) if isinstance(v, Spec) and k == names[0] else f"{k}={v}" for k, v in given.items()]
        return f"{self.name}({', '.join(shown)})" if shown else self.name


def _spec(node: ast.expr, role: str) -> Spec:
    call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
    if not isinstance(call.func, ast.Name | ast.Attribute):
        raise UsageError(f"a {role} must be a name, but it is {ast.unparse(node)}")
    spec = Spec(catalogue.find(role, ast.unparse(call.func).rpartition(".")[2]))
    settings = catalogue.settings(spec.cls)
    in_order = [name for name, one in settings.items() if one.kind != one.KEYWORD_ONLY]
    offered = f"its settings are {', '.join(settings)}" if settings else "it has none"
    if len(call.args) > len(in_order):
        raise UsageError(f"{spec.name} is given too many settings; {offered}")
    for name, value in (*zip(in_order, call.args, strict=False), *((k.arg, k.value) for k in call.keywords)):
        if name is None or not spec.lacks(name):
            problem = "is given twice" if name in spec.arguments else "is not a setting"
            raise UsageError(f"{name} {problem} for {spec.name}; {offered}")
        spec.arguments[name] = _value(value, name)
    return spec


def _value(node: ast.expr, setting: str) -> Any:
    if isinstance(node, ast.Name) and node.id.lower() in _WORDS and setting not in ("model", "dist"):
        return _WORDS[node.id.lower()]
    if setting in catalogue.PARTS and not (setting == "penalty" and ast.unparse(node) == "None"):
        return _spec(node, setting)
    if isinstance(node, ast.Name):
        return node.id
    try:
        return ast.literal_eval(node)
    except (ValueError, TypeError):
        raise UsageError(
            f"{setting} must be a number, a list or a word, but it is {ast.unparse(node)}"
        ) from None


def parse(text: str, setting: str) -> Any:
    """The value of a setting, which for a model or a part of one is a spec."""
    try:
        return _value(
            ast.parse(re.sub("(?<=[A-Za-z])-(?=[A-Za-z])", "_", text.strip()), mode="eval").body, setting
        )
    except SyntaxError:
        example = "'ew(poisson, lam=0.9)'" if setting in catalogue.PARTS else "0.9 or [1, 2]"
        raise UsageError(f"cannot read {text!r} as the {setting}; write it like {example}") from None


def apply(specs: list[Spec], settings: list[tuple[str, str]]) -> None:
    """Give each setting to every spec that takes it."""
    for name, text in settings:
        if not sum(spec.put(name, text) for spec in specs):
            known = {
                key: None for spec in specs for _, part in spec.walk() for key in catalogue.settings(part.cls)
            }
            raise UsageError(
                f"{name} is not a setting for {' or '.join(map(str, specs))}; there are {', '.join(known)}"
            )
