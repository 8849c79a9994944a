import datetime
import itertools
import json
import pickle
import re
import zipfile
from pathlib import Path

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxew as jx
from jaxew._results import archive
from tests.samples import GIVEN, POISSON, c, df, long, put, shop, w, z

FORMAT_1, FORMAT_2 = (Path(__file__).parent / f"format_{number}" for number in (1, 2))


@pytest.fixture
def file(tmp_path):
    jx.fit(GIVEN, c).save(tmp_path / "fit.jaxew")
    return tmp_path / "fit.jaxew"


def reloaded(fit, folder, **options):
    fit.save(folder / "again")
    return jx.load(folder / "again", **options)


def rewritten(file, change):
    header, arrays = archive.read(file)
    change(header, arrays)
    archive.write(file, header, arrays)


def test_everything_survives(tmp_path):
    with pytest.warns(UserWarning, match="invalid_data"):
        fits = jx.fit_many(POISSON, [c, c[:1], 0 * c, put(c, 9, -1), []], method="two_step").update([[1]] * 5)
    loaded = reloaded(fits, tmp_path)
    pd.testing.assert_frame_equal(loaded.to_frame(), fits.to_frame(), check_exact=True)
    pd.testing.assert_frame_equal(loaded.conf_int(), fits.conf_int(), check_exact=True)
    pd.testing.assert_frame_equal(
        loaded.forecast(3).to_frame(), fits.forecast(3).to_frame(), check_exact=True
    )
    assert_array_equal(loaded.message, fits.message)
    assert type(reloaded(fits[0], tmp_path)) is jx.Fit


@pytest.mark.parametrize(
    "ids",
    [
        [1, "1"],
        ["007", "é\x00"],
        np.array([5, 3], "int16"),
        [0.1, 2.5],
        [("a", 1), ("a", 2)],
        pd.Categorical(["x", "y"], ["y", "z", "x"]),
        pd.to_datetime(["2020-01-01", "2021-01-01"]),
        pd.period_range("2020-01", periods=2, freq="M"),
        [datetime.date(2020, 1, 1), datetime.date(2020, 1, 2)],
        pd.array(["a", "b"], "string"),
    ],
    ids=str,
)
def test_ids_keep_their_type(ids, tmp_path):
    frame = df.assign(unique_id=pd.Series(ids).repeat(100).array)
    fits = reloaded(jx.fit_many(GIVEN, frame), tmp_path)
    assert fits.to_frame().unique_id.dtype == frame.unique_id.dtype
    assert {(type(label), label) for label in fits.to_frame().unique_id} == {
        (type(i), i) for i in frame.unique_id
    }
    assert fits[frame.unique_id[100]].log_likelihood == pytest.approx(jx.fit(GIVEN, c[100:]).log_likelihood)


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2021-03-20", periods=12, tz="Europe/Paris"),
        pd.date_range(
            "2021-03-20", periods=12, freq="90min", tz=datetime.timezone(datetime.timedelta(hours=5.5))
        ),
        pd.date_range("2021-03-20", periods=12, freq="QE-NOV", unit="s", tz="UTC"),
        pd.date_range("2021-03-20", periods=12, freq="2W-TUE"),
        pd.date_range("2021-03-20", periods=12, freq="bh"),
        pd.date_range("2021-03-20", periods=12, freq=pd.DateOffset(months=2)),
        pd.bdate_range("2021-03-01", periods=12, freq="C", holidays=["2021-03-16"]),
        pd.date_range(
            "2020-12-29",
            periods=12,
            freq=pd.offsets.CDay(calendar=np.busdaycalendar("1111110", ["2021-01-08"])),
        ),
        pd.period_range("2021Q1", periods=12, freq="Q"),
        pd.Index(np.arange(1900, 1960, 5, dtype="int32")),
    ],
    ids=lambda times: f"{times.dtype}-{getattr(times, 'freqstr', '')}",
)
def test_times_go_on_after_loading(times, tmp_path):
    fit = reloaded(jx.fit(GIVEN, pd.Series(c[:9], times[:9])), tmp_path)
    pd.testing.assert_series_equal(fit.forecast(3).to_frame(level=None).ds, pd.Series(times[9:], name="ds"))


def test_polars_stays_polars(tmp_path):
    frame = pl.DataFrame(df.to_dict("list")).cast({"unique_id": pl.Enum(["b", "a"]), "ds": pl.Date})
    fits = jx.fit_many(GIVEN, frame)
    assert reloaded(fits, tmp_path).forecast(2).to_frame().equals(fits.forecast(2).to_frame())


def test_a_users_class_is_handed_back_and_never_mistaken_for_ours(tmp_path):
    def twice(y):
        return 2 * y

    class Poisson(jx.ExponentialFamily):
        statistic: object = eqx.field(static=True)
        support, domain = jx.constraints.counts, jx.constraints.real

        def h(self, y):
            return self.statistic(y)

        def psi(self, theta):
            return jnp.exp(2 * theta)

    fit = jx.fit(jx.EW(Poisson(twice), 0.8, 0.7, 10.0), c)
    with pytest.raises(ValueError, match=r"types=\(Poisson,\)"):
        reloaded(fit, tmp_path)
    with pytest.raises(ValueError, match="twice, which is not jaxew's own"):
        reloaded(fit, tmp_path, types=(Poisson,))
    loaded = reloaded(fit, tmp_path, types=(Poisson, twice))
    assert_allclose(loaded.forecast(2).mu, 2 * jx.fit(GIVEN, c).forecast(2).mean)
    assert np.isnan(loaded.aic)
    with pytest.raises(ValueError, match="lambda"):
        jx.fit(jx.EW(Poisson(lambda y: 2 * y), 0.8, 0.7, 10.0), c).save(tmp_path / "lambda")


@pytest.mark.parametrize("failure", [OSError("disk full"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_old_file(file, failure, monkeypatch):
    before, write_array, calls = file.read_bytes(), np.lib.format.write_array, []

    def fail_halfway(*arguments, **options):
        if len(calls) == 3:
            raise failure
        calls.append(write_array(*arguments, **options))

    monkeypatch.setattr(np.lib.format, "write_array", fail_halfway)
    with pytest.raises(type(failure)):
        jx.fit(GIVEN, c + 1).save(file)
    assert file.read_bytes() == before and [*file.parent.iterdir()] == [file]


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda file: file.write_bytes(file.read_bytes()[:-20]), "cut short"),
        (lambda file: file.write_bytes(b""), "empty"),
        (lambda file: file.write_bytes(pickle.dumps(c)), "not a saved fit"),
        (lambda file: zipfile.ZipFile(file, "w").close(), "not a saved fit"),
        (lambda file: rewritten(file, lambda header, _: header.update(format=3)), "format 3.*newer"),
        (
            lambda file: rewritten(file, lambda header, _: header["model"].update({"class": "Path"})),
            "uses Path",
        ),
        (lambda file: rewritten(file, lambda _, arrays: arrays.pop("y")), "damaged"),
        (lambda file: rewritten(file, lambda _, arrays: arrays.update(z=np.ones(1))), "'z' is unknown"),
        (lambda file: rewritten(file, lambda _, arrays: arrays.update(y=arrays["y"][1:])), "damaged"),
    ],
)
def test_a_bad_file_is_named_with_the_cause(file, damage, cause):
    damage(file)
    with pytest.raises(ValueError, match=rf"fit\.jaxew.*{cause}"):
        jx.load(file)


def test_a_pickled_array_is_refused(file):
    with zipfile.ZipFile(file, "a") as zipped, zipped.open("extra.npy", "w") as member:
        np.save(member, np.array([{}]), allow_pickle=True)
    with pytest.raises(ValueError, match="type object"):
        jx.load(file)


def test_a_file_that_unpacks_past_the_limit_is_refused(file, monkeypatch):
    rewritten(file, lambda _, arrays: arrays.update(padding=np.zeros(10**6)))
    monkeypatch.setattr(archive, "MAX_FILE_BYTES", 10**6)
    assert file.stat().st_size < 10**6
    with pytest.raises(ValueError, match=r"unpacks to.*limit"):
        jx.load(file)


def test_a_flipped_byte_never_changes_a_result(file):
    content, expected = file.read_bytes(), jx.load(file).log_likelihood
    for position in np.random.default_rng(0).integers(len(content), size=150):
        file.write_bytes(content[:position] + bytes([content[position] ^ 0x5A]) + content[position + 1 :])
        try:
            loaded = jx.load(file)
        except ValueError as error:
            assert "fit.jaxew" in str(error)
        else:
            assert loaded.log_likelihood == expected and loaded.nobs == 200


@pytest.mark.parametrize("name", sorted(path.stem for path in FORMAT_1.glob("*.jaxew")))
def test_files_of_format_one_still_load_and_forecast_the_same(name):
    expected = json.loads((FORMAT_1 / f"{name}.json").read_text())
    fit = jx.load(FORMAT_1 / f"{name}.jaxew")
    frame = fit.forecast(**expected["arguments"]).to_frame(level=expected["level"])
    assert frame[["unique_id", "ds"]].astype(str).to_numpy().tolist() == expected["keys"]
    assert_allclose(frame.filter(like="forecast"), np.array(expected["forecast"], float), rtol=1e-9)
    assert np.atleast_1d(fit.status).tolist() == expected["status"]
    assert_allclose(fit.stderr["lam"], np.array(expected["stderr"], float), rtol=1e-6)


MODELS = sorted(path.stem for path in FORMAT_1.glob("models/*.jaxew"))


@pytest.mark.parametrize("folder", [FORMAT_1 / "models", FORMAT_2], ids=["format 1", "format 2"])
@pytest.mark.parametrize("name", MODELS)
def test_every_models_file_goes_on_as_one_pass(name, folder):
    """Each holds the first 40 steps. Its state and estimates must give what the whole series does."""
    expected = json.loads((FORMAT_1 / "models" / "expected.json").read_text())[name]
    fit = jx.load(folder / f"{name}.jaxew")
    later = fit.update(expected["y"], x=expected["x"])
    assert fit.nobs == 40 and fit.status == expected["status"]
    assert_allclose(later.log_likelihood, expected["log_likelihood"], rtol=1e-9)
    assert_allclose(later.filter().theta[-1], expected["theta"], rtol=1e-7)


@pytest.mark.parametrize("name", MODELS)
def test_format_two_is_written_as_it_was_and_names_nothing_private(name, tmp_path):
    jx.load(FORMAT_1 / "models" / f"{name}.jaxew").save(tmp_path / "now")
    (header, arrays), (then, earlier) = (
        archive.read(tmp_path / "now"),
        archive.read(FORMAT_2 / f"{name}.jaxew"),
    )
    assert header == then and header["arrays"] == sorted(arrays)
    assert not re.search(r'["/]_\w', json.dumps(header))
    for key, array in arrays.items():
        assert_array_equal(array, earlier[key], strict=True)


@pytest.mark.parametrize("source", ["format 1", "format 2"])
def test_a_flipped_bit_in_a_members_name_is_refused(source, tmp_path):
    file = tmp_path / "fit.jaxew"
    if source == "format 1":
        file.write_bytes((FORMAT_1 / "unusual" / "exposure.jaxew").read_bytes())
    else:
        jx.fit(GIVEN, c, n=2.0).save(file)
    content = file.read_bytes()
    start = content.rindex(b"inputs/n.npy")
    for position, bit in itertools.product(range(start, start + 12), range(8)):
        file.write_bytes(content[:position] + bytes([content[position] ^ 1 << bit]) + content[position + 1 :])
        with pytest.raises(ValueError, match="damaged"):
            jx.load(file)


def test_a_missing_input_is_refused(tmp_path):
    jx.fit(GIVEN, c, n=2.0).save(tmp_path / "fit")
    rewritten(tmp_path / "fit", lambda _, arrays: arrays.pop("inputs/n"))
    with pytest.raises(ValueError, match="'inputs/n' is missing"):
        jx.load(tmp_path / "fit")


class MyGAS(jx.GAS):
    pass


def absolute(theta, y):
    return jnp.sqrt(1 + (y - theta) ** 2)


def ridge(theta):
    return 1e-4 * theta**2


@pytest.mark.parametrize("name", ["subclass", "functions", "given_combination", "idle"])
def test_format_one_with_users_types_and_unusual_models(name, tmp_path):
    """Each holds the first 40 steps, and the expected figures are those of the release that wrote it."""
    expected = json.loads((FORMAT_1 / "unusual" / "expected.json").read_text())[name]
    types, y, x = (MyGAS, absolute, ridge), c if name == "subclass" else w, z if name == "subclass" else None
    old = jx.load(FORMAT_1 / "unusual" / f"{name}.jaxew", types)
    for fit in (old, reloaded(old, tmp_path, types=types)):
        later = fit.update(y[40:50], x=None if x is None else x[40:50])
        assert_allclose(later.log_likelihood, expected["log_likelihood"], rtol=1e-9)
        assert_allclose(np.hstack([[], *fit.stderr.values()]), np.array(expected["stderr"], float), rtol=1e-6)


def test_a_loss_and_a_family_may_share_a_name(tmp_path):
    labels = np.array([0, 1, 2, 1, 1, 0])
    family = jx.fit(jx.EW(jx.Categorical(), 0.5, 0.5, [0.2, 0.3, 0.5]), np.eye(3)[labels])
    loss = jx.fit(jx.EWMM(jx.losses.Categorical(3), 5), labels)
    assert type(reloaded(family, tmp_path).model.dist) is jx.Categorical
    assert type(reloaded(loss, tmp_path).model.loss) is jx.losses.Categorical


def test_an_adjusted_fit_keeps_its_closed_days_and_categories():
    sales, old = shop(), jx.load(FORMAT_2 / "adjusted.jaxew")
    new = jx.fit(jx.Adjusted(POISSON, 7), sales[:186], x=["promo", "event"])
    found, expected = (fit.update(sales[186:190]).forecast(10, x=sales[190:]).mean for fit in (old, new))
    assert_allclose(found, expected, rtol=1e-3)  # two searches, each to 0.01 standard errors
    again = jx.fit(old.model, sales[:190], x=["promo", "event"])
    assert_allclose(found, again.forecast(10, x=sales[190:]).mean, rtol=1e-10)
    assert old.message == new.message and (found == 0).any()
    assert not re.search(r'["/]_\w', json.dumps(archive.read(FORMAT_2 / "adjusted.jaxew")[0]))


def test_a_saved_choice_keeps_its_groups_priors_and_calibration():
    """A prior is saved in the search's coordinates, so this fails if they change."""
    fits, expected = jx.load(FORMAT_2 / "panel.jaxew"), json.loads((FORMAT_2 / "panel.json").read_text())
    new = fits.update(long([[0, 0, 0]], first=40, brand={40: "a"}))
    assert_allclose(new.forecast(1).mean[:, 0], expected["mean"], rtol=1e-4)
    assert_allclose(new.forecast(1).quantile(0.9)[:, 0], expected["quantile"], rtol=1e-4)
    assert not re.search(r'["/]_\w', json.dumps(archive.read(FORMAT_2 / "panel.jaxew")[0]))
