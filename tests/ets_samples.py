"""Models and series for the tests of ETS. All have one period and one length, so that they share programs."""

import numpy as np

import jaxew as jx
from tests.samples import nan, t, w

PERIOD = 4
TRENDS = ("N", "A", "Ad", "M", "Md")
FORMS = [error + trend + season for error in "AM" for trend in TRENDS for season in "NAM"]
STABLE = [form for form in FORMS if form[1] != "M" and form[0] + form[-1] != "AM"]
seasonal = (w + 0.2 * t) * np.array([1.2, 0.9, 0.8, 1.1])[t % PERIOD]


def given(form, **changes):
    """A model with nothing left to estimate."""
    values = {"alpha": 0.4, "level0": 50.0, "scale": 0.04 if form[0] == "M" else 2.0}
    if form[1] != "N":
        values |= {"beta": 0.05, "trend0": 1.004 if form[1] == "M" else 0.2}
    if "d" in form:
        values["phi"] = 0.9
    if form[-1] != "N":
        values |= {"gamma": 0.3, "season0": [1.2, 0.9, 0.8, 1.1] if form[-1] == "M" else [10, -5, -10, 5]}
    return jx.ETS(form, PERIOD, **values | changes)


def padded(y):
    """Leading gaps change nothing, and give a short series the usual length."""
    return np.r_[np.full(len(t) - len(y), nan), y]


def kalman(model, missing):
    """Each step's gains for the level, trend and season, and its variance over that of an error.

    The matrices are those of the form that adds. An observation moves one seasonal value, and the
    seasonal values then lose their covariances.
    """
    period, phi = model.period, 1.0 if model.phi is None else model.phi
    transition, covariance = np.eye(2 + period), np.zeros((2 + period, 2 + period))
    transition[:2, 1] = phi
    kept = np.eye(2 + period, dtype=bool)
    kept[:2, :2] = True
    for time, is_missing in enumerate(missing):
        own = [0, 1, 2 + time % period]
        reads, weights = np.zeros((2, 2 + period))
        reads[own], weights[own] = (1, 0, 1), (model.alpha, model.beta or 0, model.gamma or 0)
        covariance = transition @ covariance @ transition.T
        variance = 1 + reads @ covariance @ reads
        gain = np.zeros(2 + period)
        gain[own] = (covariance @ reads + weights)[own] / variance
        yield *gain[own], variance
        if is_missing:
            covariance += np.outer(weights, weights)
        else:
            left = np.eye(2 + period) - np.outer(gain, reads)
            covariance = kept * (left @ covariance @ left.T + np.outer(weights - gain, weights - gain))


def recursion(model, y, noise=None):
    """The textbook's equations, case by case: the one-step means, and y with the draws that `noise` adds."""
    form, phi = model.form, 1.0 if model.phi is None else model.phi
    level, trend, season = model.level0, model.trend0, [] if model.season0 is None else list(model.season0)
    means, values, missing = [], [], np.r_[np.isnan(y), [False] * (0 if noise is None else len(noise))]
    for time, (alpha, beta, gamma, _) in enumerate(kalman(model, missing)):
        damped = 0.0 if form[1] == "N" else phi * trend if form[1] == "A" else trend**phi
        ahead = level * damped if form[1] == "M" else level + damped
        own = season.pop(0) if season else 0.0
        mean = ahead * own if form[-1] == "M" else ahead + own
        if time < len(y):
            value = mean if np.isnan(y[time]) else y[time]
        else:
            value = mean + model.scale * noise[time - len(y)] * (mean if form[0] == "M" else 1.0)
        new = alpha * (value / own if form[-1] == "M" else value - own) + (1 - alpha) * ahead
        if form[1] != "N":
            share = beta / alpha
            trend = share * (new / level if form[1] == "M" else new - level) + (1 - share) * damped
        if form[-1] != "N":
            season.append(gamma * (value / ahead if form[-1] == "M" else value - ahead) + (1 - gamma) * own)
        level = new
        means.append(mean)
        values.append(value)
    return means, values


def log_densities(model, y):
    means = np.array(recursion(model, y)[0])
    sd = model.scale * (np.abs(means) if model.form[0] == "M" else 1.0)
    sd = sd * np.sqrt([step[-1] for step in kalman(model, np.isnan(y))])
    return np.nan_to_num(-(((y - means) / sd) ** 2) / 2 - np.log(sd * np.sqrt(2 * np.pi)))
