"""A zip file of one JSON header and named `.npy` arrays, written atomically and read without pickle."""

import io
import json
import math
import struct
import zipfile
import zlib
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from jaxew._files.atomic import replacing
from jaxew._tables.errors import MAX_FILE_BYTES

_HEADER = "header.json"


def write(path: Path, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    text = json.dumps(header, indent=1)
    if (size := len(text) + sum(array.nbytes for array in arrays.values())) > MAX_FILE_BYTES:
        raise ValueError(
            f"the fit takes {size:,} bytes, and the limit is {MAX_FILE_BYTES:,}: fit and save it in parts"
        )
    with (
        replacing(path) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(_HEADER, text)
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.ascontiguousarray(array), (1, 0), allow_pickle=False)


def _array(content: bytes) -> np.ndarray:
    # The array is a view of the bytes that are there, so a header cannot ask for more memory than that.
    stream = io.BytesIO(content)
    np.lib.format.read_magic(stream)
    shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    if fortran or dtype.kind not in "biuf":
        raise ValueError(f"it holds an array of the type {dtype}")
    return np.frombuffer(content, dtype, math.prod(shape), stream.tell()).reshape(shape)


def _check_members(path: Path, archive: zipfile.ZipFile) -> None:
    names = archive.namelist()
    if _HEADER not in names:
        raise ValueError("it is a zip file, but not a saved fit")
    for name, count in Counter(names).items():
        if count > 1 or not (name == _HEADER or name.endswith(".npy")):
            raise ValueError(
                f"it is damaged: its member {name!r} is {'repeated' if count > 1 else 'unknown'}"
            )
    # `zipfile` ignores the count at a zip's end, so a wrong length in the directory would hide members.
    with path.open("rb") as file:
        file.seek(max(file.seek(0, io.SEEK_END) - 2**17, 0))
        (count,) = struct.unpack_from("<6xH", file.read().rpartition(b"PK\x05\x06")[2])
    if count > len(names):
        raise ValueError("it is damaged: a member is missing")


def read(path: Path) -> tuple[Any, dict[str, np.ndarray]]:
    """The header and the arrays, or a ValueError with the cause."""
    size = path.stat().st_size
    try:
        with zipfile.ZipFile(path) as archive:
            size = max(size, sum(member.file_size for member in archive.infolist()))
            if size > MAX_FILE_BYTES:
                raise ValueError(
                    f"it unpacks to {size:,} bytes, and the limit is {MAX_FILE_BYTES:,}; save it in parts"
                )
            _check_members(path, archive)
            names = [name for name in archive.namelist() if name != _HEADER]
            arrays = {name.removesuffix(".npy"): _array(archive.read(name)) for name in names}
            return json.loads(archive.read(_HEADER)), arrays
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, OSError) as error:
        if isinstance(error, PermissionError | IsADirectoryError):
            raise
        raise ValueError(
            f"it is not a saved fit, or is cut short or damaged ({error})" if size else "it is empty"
        ) from None
