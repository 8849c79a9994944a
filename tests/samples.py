"""The series that the edge cases are made from: a level, returns and counts."""

import jax
import numpy as np
import pandas as pd

import jaxew as jx

g, t, nan = np.random.default_rng(0), np.arange(200), np.nan
z = g.normal(size=200)
w = 50 + z + g.normal(0, 0.5, 200).cumsum()
r = z * np.exp(np.sin(t / 15))
c = g.poisson(5 + 3 * np.sin(t / 15))
df = pd.DataFrame(
    {
        "unique_id": np.repeat(["a", "b"], 100),
        "ds": np.tile(pd.date_range("2021-03-01", periods=100), 2),
        "y": c,
    }
)

LEVEL, VARIANCE, BOTH = jx.EW(jx.GaussianMean()), jx.EW(jx.GaussianVariance()), jx.EW(jx.Gaussian())
POISSON, SPREAD_COUNTS = jx.EW(jx.Poisson()), jx.EW(jx.NegativeBinomial())
#: Nothing to estimate, so a test of tables or files compiles little.
GIVEN = jx.EW(jx.Poisson(), 0.8, 0.7, 5.0)
USABLE = ("converged", "boundary", "degenerate", "too_short")


def put(y, i, value):
    return np.where(np.isin(t, i), value, y)


def simulated(model, count, length, seed=0):
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(seed), count)
        return np.asarray(jax.vmap(lambda key: model.simulate(key, length))(keys))


def shop(seed=0):
    """Daily sales from a Wednesday on, with a weekly season, closed Sundays, promotions and events."""
    own, ds = np.random.default_rng(seed), pd.date_range("2024-01-03", periods=200)
    promo, event = 1.0 * (own.random(200) < 0.2), own.choice([None, "fair", "rain"], 200, p=[0.7, 0.1, 0.2])
    effect = 0.7 * promo + 0.5 * (event == "fair") - 0.5 * (event == "rain")
    mean = np.array([1, 0.8, 0.8, 1, 1.3, 2, 0])[ds.day_of_week] * (12 + 3 * np.sin(t / 15)) * np.exp(effect)
    return pd.DataFrame({"ds": ds, "y": own.poisson(mean), "promo": promo, "event": event})


def long(series, first=0, **columns):
    """A long frame whose ids count from `first`. Each other column is given as a mapping from ids."""
    rows = (
        pd.DataFrame({"unique_id": id, "ds": range(len(y)), "y": y}) for id, y in enumerate(series, first)
    )
    frame = pd.concat(rows, ignore_index=True)
    return frame.assign(**{name: frame.unique_id.map(own) for name, own in columns.items()})
