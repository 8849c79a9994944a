"""Summaries, notebook tables, plots and the progress bar."""

import io
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import tqdm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxew as jx
from tests.samples import GIVEN, POISSON, c, df

SALES = pd.Series(c, pd.date_range("2021-03-01", periods=200), name="<sales>")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_the_summary_has_the_half_lives_and_warns_of_a_short_sample():
    text = jx.fit(jx.EW(jx.Poisson(), 0.95, 0.93, 1.0), SALES).summary()
    lines = [" ".join(line.split()) for line in text.splitlines()]
    assert {"Half-life of lam 9.55 steps", "AR root rho 0.9963", "Half-life of rho 184.5 steps"} <= set(lines)
    assert "2021-09-16" in text and "Warning" not in text and repr(text) == text
    assert "do not trust the interval for center" in " ".join(jx.fit(POISSON, c).summary().split())
    assert "Warning" not in jx.fit(jx.EW(jx.Poisson(), 0.5, 0.3), c).summary()


def test_results_show_as_tables_in_a_notebook():
    fit, fits = jx.fit(POISSON, SALES), jx.fit_many(GIVEN, df)
    assert f"<td>{fit.params['lam']:.4f}</td>" in fit._repr_html_() and "&lt;sales&gt;" in fit._repr_html_()
    assert "<td>b</td>" in fits._repr_html_() and "2 series: 2 converged" in repr(fits)


def test_a_path_is_drawn_over_its_data():
    path = jx.fit(GIVEN, SALES).smooth()
    (panel,) = path.plot().axes
    data, mean = panel.lines
    assert_array_equal(data.get_xdata(), SALES.index)
    assert_array_equal(np.c_[data.get_ydata(), mean.get_ydata()], np.c_[c, path.mean])
    assert panel.get_title("left") == "<sales>"
    panel.figure.canvas.draw()


def test_components_and_series_get_a_panel_each():
    shares = pd.DataFrame(np.random.default_rng(0).dirichlet([4, 6], 30), columns=["yes", "no"])
    figure = jx.fit(jx.EW(jx.Dirichlet(), 0.5, 0.8, [-1.0, -0.55]), shares).predict().plot()
    assert [panel.get_title("left") for panel in figure.axes] == ["yes", "no"]
    figure = jx.fit_many(GIVEN, df).filter().plot("rate", ids=["b"])
    assert [panel.get_title("left") for panel in figure.axes] == ["b: rate"]


def test_a_fan_has_the_forecast():
    forecast = jx.fit_many(GIVEN, df).forecast(5)
    panel = forecast.plot(level=80).axes[1]
    assert_allclose(panel.lines[1].get_ydata(), forecast.mean[1])
    assert set(panel.collections[0].get_paths()[0].vertices[:, 1]) == set(
        forecast.quantile([0.1, 0.9])[1].ravel()
    )


def test_the_diagnostic_plot_has_the_histogram():
    checks = jx.fit(GIVEN, c).diagnostics()
    heights = [bar.get_height() for bar in checks.plot().axes[0].containers[0]]
    assert_allclose(heights, np.histogram(checks.pit, 10, (0, 1), density=True)[0])


def test_the_confidence_region_is_where_the_likelihood_has_fallen_far_enough():
    fit = jx.fit(POISSON, c, method="two_step")
    (contour,) = fit.plot_likelihood(90).axes[0].collections[1].get_paths()
    for alpha, lam in contour.vertices[::25]:
        there = jx.fit(jx.EW(jx.Poisson(), alpha, lam, c.mean()), c).log_likelihood
        assert_allclose(2 * (fit.log_likelihood - there), stats.chi2.ppf(0.9, 2), atol=0.1)
    with pytest.raises(ValueError, match="both must be estimated"):
        jx.fit(GIVEN, c).plot_likelihood()


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_shows_on_a_terminal_only(is_terminal, monkeypatch):
    stream, bar = io.StringIO(), tqdm.tqdm
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(tqdm, "tqdm", lambda **options: bar(**options | {"delay": 0, "mininterval": 0}))
    jx.fit_many(GIVEN, np.tile(c[:50], (1000, 1)))
    assert "1000/1000" in stream.getvalue() if is_terminal else not stream.getvalue()
