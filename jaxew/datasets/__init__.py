"""A few small series in the public domain, for examples. Each function's docstring has the credit."""

from importlib import resources

import pandas as pd

__all__ = ["nile", "seattle_weather", "us_employment"]


def _read(name: str, *, dates: bool = True) -> pd.DataFrame:
    with resources.files(__name__).joinpath(f"{name}.csv").open("rb") as file:
        return pd.read_csv(file, index_col=0, parse_dates=dates)


def nile() -> pd.Series:
    """The Nile's yearly flow at Aswan, 1871 to 1970, in 10⁸ m³.

    From Cobb (1978), "The problem of the Nile", Biometrika 65, by way of statsmodels.
    """
    return _read("nile", dates=False)["volume"]


def seattle_weather() -> pd.DataFrame:
    """Seattle's daily precipitation (mm), highest and lowest temperature (°C) and wind (m/s), 2012 to 2015.

    From the US National Oceanic and Atmospheric Administration, by way of vega_datasets.
    """
    return _read("seattle_weather")


def us_employment() -> pd.DataFrame:
    """Monthly US jobs in 15 sectors that do not overlap, 2006 to 2015, in thousands, seasonally adjusted.

    From the Current Employment Statistics of the US Bureau of Labor Statistics, by way of vega_datasets.
    """
    return _read("us_employment")
