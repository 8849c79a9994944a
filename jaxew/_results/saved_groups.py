"""A fit's groups, and what they have learnt, as a header and arrays."""

from typing import Any

import numpy as np

from jaxew._estimation.pooling import Learnt, Pooling
from jaxew._models.parametrisation import Prior
from jaxew._results.description import describe, rebuild
from jaxew._tables import grouping
from jaxew._tables.dataset import Dataset


def described(pooling: Pooling, data: Dataset) -> tuple[dict[str, Any], dict[str, Any]]:
    labels, expected = pooling.labels or tuple(grouping.in_order(data.groups)), pooling.expected
    if expected is not None:
        present = set(data.ids.tolist())
        expected = [pair for pair in expected.items() if pair[0] not in present]  # type: ignore[assignment]
    fields = {"shared": pooling.shared, "pool": pooling.is_pooled, "column": pooling.column}
    header = {
        key: describe(value) for key, value in (fields | {"expected": expected, "labels": labels}).items()
    }
    arrays: dict[str, Any] = {"members": grouping.places(labels, data.groups)}
    if (learnt := pooling.learnt) is not None:
        presets = {
            name.replace("_", "finding_", name.startswith("_")): rows for name, rows in learnt.presets.items()
        }
        arrays |= learnt._replace(presets=presets)._asdict()
    return header, arrays


def rebuilt(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> tuple[Pooling, np.ndarray]:
    """With each series' group."""
    shared, pool, column, expected, labels = (
        rebuild(header[key], {}) for key in ("shared", "pool", "column", "expected", "labels")
    )
    pooling = Pooling(shared, pool, column, None if expected is None else dict(expected))
    if "converged" in arrays:
        prior, edges, presets, candidates = (
            {name.partition("/")[2]: rows for name, rows in arrays.items() if name.startswith(f"{field}/")}
            for field in ("prior", "edges", "presets", "candidates")
        )
        presets = {
            name.replace("finding_", "_", name.startswith("finding_")): rows for name, rows in presets.items()
        }
        plain = {name: arrays[name] for name in ("converged", "has_data", "covariance")}
        pooling = pooling.with_groups(
            labels, Learnt(Prior(**prior), edges, presets=presets, candidates=candidates or None, **plain)
        )
    return pooling, grouping.as_objects(labels)[arrays["members"]]
