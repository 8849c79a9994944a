"""`GAS` and `ProPar` with Student's t beside arch's EGARCH, on one core; and HCR's gain on the Dow Jones."""

import jax
import numpy as np
import pandas as pd
from arch import arch_model

import jaxew as jx
from benchmarks.tools import paper_data, pin_to_one_core, timed

SERIES, STEPS, ARCH_SERIES, ROUNDS = 1024, 1000, 64, 3


def speed() -> None:
    g = np.random.default_rng(0)

    def one(key: jax.Array, rate: jax.Array, phi: jax.Array, df: jax.Array) -> jax.Array:
        return jx.GAS(jx.StudentTScale(df=df), rate, phi, 0.0).simulate(key, STEPS)

    with jax.enable_x64(True):
        settings = (g.uniform(*ends, SERIES) for ends in ((0.03, 0.1), (0.9, 0.99), (4, 10)))
        y = np.asarray(jax.vmap(one)(jax.random.split(jax.random.key(0), SERIES), *settings))

    def arch(rows: np.ndarray) -> None:
        for row in rows:
            arch_model(row, mean="Zero", vol="EGARCH", dist="t", rescale=False).fit(
                disp="off", show_warning=False
            )

    models = [jx.GAS(jx.StudentTScale()), jx.ProPar(jx.StudentTScale())]
    for model in models:
        fits, cold = timed(lambda model=model: jx.fit_many(model, y))
        print(f"{fits!r}; the first call took {cold:.1f} s")
    arch(y[:4])
    rates = []
    for turn in range(ROUNDS):  # in turns, so that a slow spell of the machine hits all
        ours = [SERIES / timed(lambda model=model: jx.fit_many(model, y))[1] for model in models]
        rows = y[turn * ARCH_SERIES :][:ARCH_SERIES]
        rates.append([*ours, ARCH_SERIES / timed(lambda rows=rows: arch(rows))[1]])
    print("series a second, GAS, ProPar and arch:", np.median(rates, axis=0).round(1))
    print("ratios to arch by turn:", (np.array(rates)[:, :2] / np.array(rates)[:, 2:]).T.round(1).tolist())


def corrections() -> None:
    closes = pd.read_csv(paper_data("djia_daily.csv"), index_col=0, parse_dates=True)["close"]["1900":]
    y = np.log(closes[:29355]).diff().dropna()
    fit, half = jx.fit(jx.AdaptiveEPD(1.15, 0.94, 0.997, 0.01), y), len(y) // 2
    plain = fit.predict().log_prob(y)
    for window in (1, 2, 3):
        corrected = [jx.HCR(4, window).log_prob(fit, train=half)]
        corrected += [jx.HCR(4, window, eta).log_prob(fit) for eta in (0.999, 0.9999)]
        gains = np.mean(np.array(corrected)[:, half:] - plain[half:], axis=1).round(4)
        print(f"HCR, window {window}: gains on the second half (static, eta 0.999, eta 0.9999) {gains}")


if __name__ == "__main__":
    pin_to_one_core()
    speed()
    corrections()
