"""`jaxew demo`: one series with its summary, and then a panel."""

from jaxew import datasets
from jaxew._distributions.counts import Bernoulli
from jaxew._distributions.gaussian import GaussianMean
from jaxew._fitting.fit import fit, fit_many
from jaxew._models.ew.model import EW


def main() -> None:
    print("One series: the chance of rain in Seattle, day by day\n")
    rain = fit(EW(Bernoulli()), (datasets.seattle_weather()["precipitation"] > 0).rename("rainy day"))
    print(rain.summary())

    print("\nA panel: monthly growth of US jobs in percent, a series for each sector\n")
    growth = 100 * datasets.us_employment().pct_change()
    sectors = fit_many(EW(GaussianMean()), growth)
    print(sectors.to_frame().drop(columns=["nobs", "aic", "bic"]).to_string(index=False, float_format="%.3f"))

    print("\nThe next three months, for the first two sectors\n")
    print(sectors.forecast(3).to_frame(level=95).head(6).to_string(index=False, float_format="%.3f"))
