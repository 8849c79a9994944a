"""A folder of Parquet files as one dataset. pyarrow alone would give each file the first one's types."""

from pathlib import Path
from typing import Any

import pyarrow as arrow
from pyarrow import dataset as datasets

from jaxew._files.headings import is_unused
from jaxew._files.options import Options
from jaxew._tables.errors import DataError, listed, quoted

_UNNAMED_INDEX = "__index_level_"


def _plain(type: Any) -> Any:
    """A type that holds the same values, and that pyarrow will unify with others."""
    if arrow.types.is_dictionary(type):
        return _plain(type.value_type)
    if arrow.types.is_date(type):
        return arrow.timestamp("ms")
    return arrow.float64() if arrow.types.is_floating(type) or arrow.types.is_decimal(type) else type


def _widest_field(name: str, schemas: dict[str, Any]) -> Any:
    fields = {file: schema.field(name) for file, schema in schemas.items() if name in schema.names}
    widest, source = next((field, file) for file, field in fields.items())
    for file, field in fields.items():
        if field.type != widest.type:
            both = [arrow.schema([one.with_type(_plain(one.type))]) for one in (widest, field)]
            source = file if arrow.types.is_null(widest.type) else source
            try:
                widest = arrow.unify_schemas(both, promote_options="permissive").field(0)
            except arrow.ArrowException:
                raise DataError(
                    f"the column {quoted(name)} is {fields[source].type} in {source}, but {field.type} in "
                    f"{file}; save the files with one type, or read them one by one"
                ) from None
    return widest.with_nullable(True)


def _is_common(name: str, schemas: dict[str, Any]) -> bool:
    """Whether every file has the column, in types that can be joined."""
    try:
        _widest_field(name, schemas)
    except DataError:
        return False
    return all(name in schema.names for schema in schemas.values())


def _unified(schemas: dict[str, Any], options: Options) -> tuple[Any, list[str]]:
    """Every column in its widest type. A column that some files lack is noted, and a renamed one refused."""
    shared = set.intersection(*(set(schema.names) for schema in schemas.values()))
    # pandas stores row numbers only for a frame that was filtered or sorted.
    names = {
        file: [name for name in schema.names if name in shared or not name.startswith(_UNNAMED_INDEX)]
        for file, schema in schemas.items()
    }
    every = dict.fromkeys(name for own in names.values() for name in own)
    odd = [name for name in every if is_unused(name, options) and not _is_common(name, schemas)]
    names = {file: [name for name in own if name not in odd] for file, own in names.items()}
    fullest = max(names, key=lambda file: len(names[file]))
    left_out = f"its files disagree on {listed(odd)}, which the options do not name, so that is left out"
    lacking = []
    for file, own in names.items():
        absent, others = sorted({*names[fullest]} - {*own}), sorted({*own} - {*names[fullest]})
        if others:
            raise DataError(
                f"its files have different columns: {fullest} has {listed(absent)} where {file} has "
                f"{listed(others)}; save them with the same names, or read them one by one"
            )
        if absent:
            lacking.append(f"{file} lacks {listed(absent)}, which {fullest} has, so those cells are missing")
    fields = [_widest_field(name, schemas) for name in names[fullest]]
    return arrow.schema(fields, schemas[fullest].metadata), [left_out] * bool(odd) + lacking[:1]


def dataset(folder: Path, options: Options) -> tuple[Any, list[str]]:
    """The files that pyarrow lists, which leaves out names that begin with _ or a dot; and notes on them."""
    found = datasets.dataset(folder, format="parquet", partitioning="hive")
    if not found.files:
        raise DataError("it is a folder with no Parquet files")
    # An empty file's types mean nothing.
    if not (files := [file for file in found.get_fragments() if file.metadata.num_rows]):
        raise DataError("it has no rows of data")
    distinct: dict[str, Any] = {}
    for file in files:
        if not any(map(file.physical_schema.equals, distinct.values())):
            distinct[str(Path(file.path).relative_to(folder))] = file.physical_schema
    schema, notes = _unified(distinct, options)
    # Keys in the names of folders are read as text, or 007 would become 7.
    stored = {*schema.names, *next(found.get_fragments()).physical_schema.names}
    keys = [arrow.field(name, arrow.string()) for name in found.schema.names if name not in stored]
    return datasets.dataset(
        [file.path for file in files],
        arrow.schema([*schema, *keys], schema.metadata),
        "parquet",
        partitioning=datasets.partitioning(arrow.schema(keys), flavor="hive"),
        partition_base_dir=str(folder),
    ), notes
