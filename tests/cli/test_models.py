"""Every model can be asked for, and a sensible one is chosen if none is."""

import inspect
import io
import re
import shlex

import equinox as eqx
import numpy as np
import pandas as pd
import pytest

import jaxew as jx
from jaxew._cli import arguments, catalogue, inputs, model_choice, specs
from jaxew._files.read import read
from tests.samples import c, df, r, w, z


def chosen(flags, frame):
    given = arguments.parser().parse_args(["fit", "-", *shlex.split(flags)])
    parsed = read(io.StringIO(frame.to_csv()), inputs.options_of(given), "data")
    return model_choice.models(given, model_choice.requested(given), parsed)["forecast"]


def dated(y, freq="D", **more):
    return pd.DataFrame({"sold": y, **more}, pd.date_range("2001-01-01", periods=len(y), freq=freq))


def test_the_catalogue_has_every_public_model_and_distribution(jaxew):
    public = [thing for name in jx.__all__ if inspect.isclass(thing := getattr(jx, name))]
    modules = {thing for thing in public if issubclass(thing, eqx.Module)} - {
        jx.Distribution,
        jx.ExponentialFamily,
        jx.Model,
        jx.Law,
    }
    found = catalogue.classes("model") | catalogue.classes("dist")
    assert {thing for thing in modules if thing.__name__ not in ("Path", "HCR")} == {*found.values(), jx.Best}
    listing = jaxew("models").out
    assert "--best" in listing
    assert not re.search(r"[( ](_\w+|prior)=", listing)
    for role in catalogue.PARTS:
        for name, cls in catalogue.classes(role).items():
            assert f"\n  {name}" in listing
            assert specs.parse(name, role).cls is specs.parse(cls.__name__, role).cls is cls


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--model ew --dist negative-binomial --set dispersion=0.5", lambda: jx.EW(jx.NegativeBinomial(0.5))),
        (
            "--model 'jx.EW(jx.Poisson(), 0.5, start=\"steady\")'",
            lambda: jx.EW(jx.Poisson(), 0.5, start="steady"),
        ),
        ("--set lam=1e-3 --set dist=gaussian-mean --model ew", lambda: jx.EW(jx.GaussianMean(), lam=1e-3)),
        ("--dist student-t-scale --set leverage=none", lambda: jx.ProPar(jx.StudentTScale(), leverage=None)),
        ("--model gas --dist quantiles --set q=0.1,0.9", lambda: jx.GAS(jx.Quantiles((0.1, 0.9)))),
        (
            "--model propar --dist regression --set dist.intercept=-1",
            lambda: jx.ProPar(jx.Regression(jx.NegativeBinomial(), -1.0)),
        ),
        ("--model adaptive-epd --set kappa=1", lambda: jx.AdaptiveEPD(1.0)),
        ("--model ets --set form=MAdM", lambda: jx.ETS("MAdM", 7)),
        ("--model 'ewmm(pinball(0.9), halflife=20)'", lambda: jx.EWMM(jx.losses.Pinball(0.9), 20.0)),
        (
            "--model ewmm --set halflife=5 --dist poisson --set loss=likelihood "
            "--set penalty=ridge --set weight=2",
            lambda: jx.EWMM(jx.losses.Likelihood(jx.Poisson()), 5.0, jx.penalties.Ridge(2.0)),
        ),
        ("--dist regression(poisson)", lambda: jx.EW(jx.Regression(jx.Poisson()))),
        ("--model ets(ANN)", lambda: jx.ETS("ANN")),
        ("--model AutoETS --period 3 --set combine=true", lambda: jx.AutoETS(3, True)),
    ],
)
def test_flags_make_models(flags, expected):
    assert eqx.tree_equal(chosen(flags, dated(c)), expected())


@pytest.mark.parametrize(
    ("flags", "frame", "expected", "reason"),
    [
        ("", dated(c), jx.EW(jx.NegativeBinomial()), "small counts"),
        ("", dated(1 * (c > 5)), jx.EW(jx.Bernoulli()), "0 or 1"),
        ("", dated(np.tile(r, 3), "B"), jx.EW(jx.GaussianVariance()), "as returns do"),
        ("", dated(w, "MS"), jx.AutoETS(12), "monthly"),
        ("", dated(1000 + c, "QE"), jx.AutoETS(4), "quarterly"),
        ("", dated(c, other=z), jx.AutoETS(7), "daily"),
        ("", dated(w, "B"), jx.AutoETS(5), "working days"),
        (
            "",
            dated(w, "MS").rename({pd.Timestamp("2017-08"): pd.Timestamp("2017-07-02")}),
            jx.AutoETS(12),
            "monthly",
        ),
        ("", dated(w, "h"), jx.AutoETS(24), "hourly"),
        ("", dated(w).reset_index(drop=True), jx.AutoETS(1), "--period gives one"),
        ("--period 7", dated(c), jx.AutoETS(7), "--period"),
        ("--n hours", dated(100 * c, hours=8), jx.EW(jx.NegativeBinomial()), "exposure"),
        ("--x price", dated(w, price=z), jx.Adjusted(jx.AutoETS()), "regressors"),
        ("--x price --set phi=none", dated(w, price=z), jx.ProPar(jx.GaussianMean()), "It has no trend"),
        ("--model gas", dated(c), jx.GAS(jx.NegativeBinomial()), "small counts"),
    ],
)
def test_a_model_is_chosen_from_the_data(flags, frame, expected, reason, capsys):
    assert eqx.tree_equal(chosen(flags, frame), expected)
    told = capsys.readouterr().err
    assert reason in told
    # What is told can be given back as --model.
    assert eqx.tree_equal(
        specs.parse(told.removeprefix("Model: ").partition(", because")[0], "model").build(), expected
    )


@pytest.mark.parametrize(
    ("text", "model", "what"),
    [
        ("ewmm(square, 5)", jx.EWMM(jx.losses.Square(), 5.0), "theta"),
        ("ets(ANN, alpha=0.3, level0=5, scale=2)", jx.ETS("ANN", alpha=0.3, level0=5.0, scale=2.0), "mean"),
        ("adaptive-epd(1.5, 0.9, 0.9, 2)", jx.AdaptiveEPD(1.5, 0.9, 0.9, 2.0), "mean"),
    ],
)
def test_other_models_are_saved_and_filtered(jaxew, text, model, what):
    assert jaxew(f"fit sales.csv --model '{text}' --save fit").code == 0
    jaxew("filter fit").equals(jx.fit_many(model, df).filter().to_frame(what))


def test_regressors(jaxew):
    data, model = df.assign(price=z), jx.GAS(jx.Poisson(), 0.05, 0.9, 1.5, [0.1])
    early, late = data[data.ds < "2021-06-07"], data[data.ds >= "2021-06-07"]
    early.to_csv("early.csv", index=False)
    late.to_csv("late.csv", index=False)
    jaxew("fit early.csv --model 'gas(poisson, 0.05, 0.9, 1.5, [0.1])' --x PRICE --save fit")
    fits = jx.fit_many(model, early, x="price")
    jaxew("forecast fit --horizon 1 --future late.csv --level none").equals(
        fits.forecast(1, x=late).to_frame(None)
    )
    jaxew("update fit late.csv --save new").equals(fits.update(late).to_frame())


def test_columns_are_one_series_for_a_distribution_of_vectors(jaxew):
    frame = dated(r[:60], other=z[:60])
    model, flags = jx.EW(jx.GaussianCovariance(), 0.8, 0.7, np.eye(2)), "--set center=[[1,0],[0,1]]"
    run = jaxew(
        f"filter - --model 'ew(gaussian-covariance, 0.8, 0.7)' {flags} --what scale", frame.to_csv().encode()
    )
    np.testing.assert_allclose(
        run.frame[["sold", "other"]], jx.fit(model, frame).filter().params["scale"], 1e-12
    )


def test_the_car_parts_need_no_option(jaxew, paper_folder):
    parts = pd.read_csv(paper_folder / "carparts_monthly.csv", dtype=str).iloc[:, :5]
    run = jaxew("forecast - --horizon 6", parts.to_csv(index=False).encode())
    assert "ew(negative-binomial), because" in run.err and run.frame.notna().all(axis=None)
    assert run.frame["unique_id"].unique().tolist() == parts.columns[1:].tolist()
    assert run.frame["ds"][:6].tolist() == list(pd.date_range("2002-04", periods=6, freq="MS"))
