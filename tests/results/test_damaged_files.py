"""A saved fit with a member missing, unknown or repeated is refused (D5)."""

import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest

import jaxew as jx
from jaxew._results import archive
from tests.samples import GIVEN, c

FORMAT_1 = Path(__file__).parent / "format_1"
OLD = ["unusual/exposure", "ew_poisson_panel", "models/ets", "models/combined_ets", "models/propar"]


@pytest.fixture(params=["format 2", *OLD])
def content(request, tmp_path):
    if request.param in OLD:
        return (FORMAT_1 / f"{request.param}.jaxew").read_bytes()
    jx.fit(GIVEN, c[:9], n=2.0).save(tmp_path / "whole")
    return (tmp_path / "whole").read_bytes()


@pytest.fixture
def members(content, tmp_path):
    (tmp_path / "whole").write_bytes(content)
    with zipfile.ZipFile(tmp_path / "whole") as zipped:
        return [(name, zipped.read(name)) for name in zipped.namelist()]


def check_refused(members, path, message):
    with warnings.catch_warnings(action="ignore"), zipfile.ZipFile(path, "w") as zipped:
        for name, member in members:
            zipped.writestr(name, member)
    with pytest.raises(ValueError, match=f"cannot load .*({message})"):
        jx.load(path)


def test_any_missing_member(members, tmp_path):
    for name, _ in members:
        if not name.endswith("_unit.npy"):  # which loading works out again
            others = [member for member in members if member[0] != name]
            check_refused(others, tmp_path / "fit", "damaged|not a saved fit")


@pytest.mark.parametrize("name", ["z", "values/z", "edges/z", "state/z", "candidates/z", "inputs/z"])
def test_an_unknown_member(name, members, tmp_path):
    check_refused(
        [*members, (f"{name}.npy", dict(members)["log_likelihood.npy"])], tmp_path / "fit", "damaged"
    )


def test_any_repeated_member(members, tmp_path):
    for member in members:
        check_refused([*members, member], tmp_path / "fit", f"'{member[0]}' is repeated")


@pytest.mark.parametrize("content", ["unusual/exposure"], indirect=True)
def test_a_flipped_bit_is_refused_or_changes_nothing(content, tmp_path):
    """Each bit of the directory, which has no checksum, and one of every other byte."""
    (path := tmp_path / "fit").write_bytes(content)
    (header, arrays), directory, refused = archive.read(path), content.index(b"PK\x01\x02"), 0
    for place in range(len(content)):
        for bit in range(8) if place >= directory else [place % 8]:
            path.write_bytes(content[:place] + bytes([content[place] ^ 1 << bit]) + content[place + 1 :])
            try:
                found = archive.read(path)
            except ValueError:
                refused += 1
            else:
                np.testing.assert_equal(found, (header, arrays), f"bit {bit} of byte {place}")
    assert refused > len(content)
