"""`--scheduler`: the same commands through `jaxew.dask`."""

import contextlib
import logging
import os
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from tqdm import tqdm

from jaxew._cli.messages import warn
from jaxew._files import source
from jaxew._files.layouts import ParsedTable, parse_layout
from jaxew._files.options import NO_TIME, Options
from jaxew._files.parquet import Parquet, read_piece
from jaxew._tables.errors import DataError, import_extra

HEAD_ROWS = 100_000
_FEWEST_ROWS, _PARTITION_ROWS = 100_000, 2_000_000
_TIMEOUT_SECONDS = 10


def _frames() -> Any:
    return import_extra("dask.dataframe", "--scheduler", "dask")


@contextlib.contextmanager
def connected(address: str) -> Iterator[Any]:
    distributed = import_extra("dask.distributed", "--scheduler", "dask")
    # Or this process, and each worker that it starts, would reserve 75% of a GPU's memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    with contextlib.ExitStack() as stack:
        if address == "local":
            options: dict[str, Any] = {
                "host": "127.0.0.1",
                "dashboard_address": None,
                "silence_logs": logging.ERROR,
            }
            # Even with no dashboard, the scheduler would want port 8787, which another may have.
            options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
            # The workers share this terminal, and their warnings come through the client. Python reads this
            # as it starts, which is before Dask applies `env`. It also quiets the process that frees the
            # semaphores of a worker that had to be killed.
            os.environ.setdefault("PYTHONWARNINGS", "ignore")
            cluster = distributed.LocalCluster(env={"TQDM_DISABLE": "1"}, **options)
            address = stack.enter_context(cluster)
        try:
            client = stack.enter_context(distributed.Client(address, timeout=_TIMEOUT_SECONDS))
            client.wait_for_workers(1, timeout=3 * _TIMEOUT_SECONDS)
        except (OSError, ValueError, TypeError) as error:
            raise OSError(f"cannot use the Dask scheduler at {address}: {error}") from None
        try:
            yield client
        except distributed.KilledWorker as error:
            raise OSError(
                f"workers died on one partition, as they do when short of memory ({error})"
            ) from None


def _partition(piece: Any, names: list[Any], types: dict[Any, Any]) -> pd.DataFrame:
    return read_piece(piece, names).astype(types)


def lazy_parquet(path: str, options: Options) -> tuple[ParsedTable, Any] | None:
    """For long Parquet that needs no parsing: its first rows, and all of it for the workers to read."""
    if hasattr(path, "shown") or options.missing or not source.is_parquet(Path(path)):
        return None
    with contextlib.suppress(DataError):
        parquet = Parquet(Path(path), options)
        head = parquet.head(HEAD_ROWS)
        parsed, found = parse_layout(head), head.frame.dtypes
        names = [parsed.id, parsed.time, *parsed.values, *parsed.inputs]
        if not (
            set(names) <= set(parquet.names) & set(found.index)
            and all(found[name].kind in "biuf" for name in names[2:] if name not in parsed.texts)
            and options.time != (NO_TIME,)
            and found[parsed.time].kind == parsed.frame[parsed.time].dtype.kind
        ):
            return None
        # Whole numbers become floats where one is missing, and each file has categories of its own.
        types: dict[Any, Any] = dict.fromkeys(names[2:], float) | dict.fromkeys(parsed.texts, object)
        if found[parsed.id] == "category":
            types[parsed.id] = found[parsed.id].categories.dtype
        for note in dict.fromkeys(parsed.notes):
            warn(f"{path}: {note}")
        read = partial(_partition, names=names, types=types)
        pieces, meta = parquet.pieces(_FEWEST_ROWS, _PARTITION_ROWS), head.frame[names][:0].astype(types)
        return parsed, _frames().from_map(read, pieces, meta=meta, enforce_metadata=False)
    return None


def to_dask(
    frame: pd.DataFrame, keywords: dict[str, Any], is_vector: bool, client: Any
) -> tuple[Any, dict[str, Any]]:
    """A frame that was read here as a long Dask frame, and its keywords."""
    if keywords["id"] is None:
        if keywords["time"] is None:
            frame, keywords = frame.assign(ds=range(len(frame))), keywords | {"time": "ds"}
        kept = [keywords["time"], *[keywords["n"]] * isinstance(keywords["n"], str), *(keywords["x"] or ())]
        if is_vector:
            frame = frame.assign(unique_id=0)
        else:
            # A name that no column has, as pandas needs.
            value = "y" + "_" * max(len(str(name)) for name in frame.columns)
            frame = frame.melt(list(dict.fromkeys(kept)), keywords["value"], "unique_id", value)
            keywords = keywords | {"value": value}
        keywords = keywords | {"id": "unique_id"}
    count = max(sum(client.nthreads().values()), len(frame) // _PARTITION_ROWS)
    return _frames().from_pandas(frame, npartitions=count, sort=False), keywords


def partitions(frame: Any, client: Any, quiet: bool) -> Iterator[pd.DataFrame]:
    """The partitions that have rows, one at a time, so that the whole need not fit here."""
    waiting, is_silent = client.compute(frame.to_delayed())[::-1], quiet or not sys.stderr.isatty()
    for _ in tqdm(range(len(waiting)), "Working", unit=" partitions", leave=False, disable=is_silent):
        if len(part := waiting.pop().result()):
            yield part


def in_order(parts: Iterator[pd.DataFrame], parsed: ParsedTable) -> Iterator[pd.DataFrame]:
    """The parts as one frame, with the series in the order that a local run gives."""
    if found := list(parts):
        frame = pd.concat(found, ignore_index=True)
        ids = pd.Index(parsed.values if parsed.id is None else parsed.frame[parsed.id].unique())
        own = frame.get("unique_id")
        if own is None and parsed.id_parts is not None:
            ids, own = (
                pd.MultiIndex.from_frame(rows[list(parsed.id_parts)]) for rows in (parsed.id_parts, frame)
            )
        yield frame.take(ids.get_indexer(own).argsort(kind="stable"))
