"""JAX's persistent compilation cache. JAX runs what it finds there, so the folder must be private."""

import os
import stat
import warnings
from pathlib import Path


def _is_private(folder: Path) -> bool:
    """Whether no other user can write to the folder, or put another in its place."""
    if not hasattr(os, "getuid"):  # on Windows a user's own folders are private
        return True
    own, *above = (place.stat() for place in (folder, *folder.parents))
    return (
        own.st_uid == os.getuid()
        and not own.st_mode & 0o022
        and all(
            s.st_uid in (0, own.st_uid) and (s.st_mode & stat.S_ISVTX or not s.st_mode & 0o022) for s in above
        )
    )


def enable() -> None:
    """Turn on JAX's cache, before JAX is imported. Without a private folder, the command only runs slower."""
    # The disk may be full. A damaged entry is never replaced, so the warning of that is left to show.
    warnings.filterwarnings("ignore", "Error writing persistent compilation cache")
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        base = Path(os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "")
        base = base if base.is_absolute() else Path.home() / ".cache"
        base.mkdir(0o700, parents=True, exist_ok=True)
        (base / "jaxew").mkdir(0o700, exist_ok=True)
        folder = (base / "jaxew").resolve()
        if not _is_private(folder):
            return
    except (OSError, RuntimeError):
        return
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
