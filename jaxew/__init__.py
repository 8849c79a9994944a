"""Time series whose parameters move."""

# The public names are listed in `_api.py`. They load on first use, so that `jaxew --help` needs no JAX.

import importlib as _importlib
import importlib.util as _util
import typing as _typing

if _typing.TYPE_CHECKING:
    from jaxew._api import *  # noqa: F403
else:

    def __getattr__(name: str) -> _typing.Any:
        # Submodules come first, since the modules behind `_api` import them from here.
        if name.isidentifier() and not name.startswith("__") and _util.find_spec(f"jaxew.{name}"):
            return _importlib.import_module(f"jaxew.{name}")
        if name == "__all__" or not name.startswith("_"):
            api = _importlib.import_module("jaxew._api")
            globals().update({public: getattr(api, public) for public in api.__all__}, __all__=api.__all__)
        if name not in globals():
            raise AttributeError(f"module 'jaxew' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
