"""Quantile forecasts of intermittent demand, beside statsforecast's AutoETS."""

import numpy as np
import pandas as pd
from statsforecast.models import AutoETS

import jaxew as jx
from benchmarks.tools import paper_data

LEVELS = np.array([0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95])
HELD_OUT, LEAD_TIME, SERVICE = 6, 3, 0.95


def pinball(outcomes: np.ndarray, quantiles: np.ndarray, level: np.ndarray | float) -> float:
    return float(np.maximum(level * (outcomes - quantiles), (level - 1) * (outcomes - quantiles)).mean())


def auto_ets(y: np.ndarray) -> tuple[np.ndarray, float]:
    """The monthly quantiles, and that of the lead time's sum, from the model's own simulated paths."""
    model = AutoETS(season_length=12).fit(y)
    forecast = model.predict(HELD_OUT, level=[50, 80, 90])
    names = ["lo-90", "lo-80", "lo-50", "mean", "hi-50", "hi-80", "hi-90"]
    paths = model.simulate(h=LEAD_TIME, n_paths=2000, seed=0)
    return np.stack([forecast[name] for name in names], axis=-1), np.quantile(paths.sum(axis=1), SERVICE)


def main() -> None:
    sales = pd.read_csv(paper_data("carparts_monthly.csv"), index_col=0).dropna(axis=1).to_numpy(float).T
    sales = sales[sales[:, :-HELD_OUT].any(axis=1)]
    past, future = np.split(sales, [-HELD_OUT], axis=1)
    fits = jx.fit_many(jx.EW(jx.NegativeBinomial()), past)
    ours = (
        fits.forecast(HELD_OUT).quantile(LEVELS),
        fits.forecast(LEAD_TIME, cumulative=True).quantile(SERVICE)[:, -1],
    )
    theirs = [np.array(part) for part in zip(*map(auto_ets, past), strict=True)]
    demand = future[:, :LEAD_TIME].sum(axis=1)
    print(
        "| Model | Monthly pinball loss | 3-month sum: pinball loss | Covered | Mean quantile |",
        "|---" * 5 + "|",
        sep="\n",
    )
    rows = {
        "`EW(NegativeBinomial())`": ours,
        "AutoETS": theirs,
        "AutoETS, clipped at 0": [q.clip(0) for q in theirs],
    }
    for name, (monthly, stock) in rows.items():
        losses = pinball(future[..., None], monthly, LEVELS), pinball(demand, stock, SERVICE)
        print(
            f"| {name} | {losses[0]:.4f} | {losses[1]:.4f}",
            f"| {np.mean(demand <= stock):.1%} | {stock.mean():.2f} |",
        )


if __name__ == "__main__":
    main()
