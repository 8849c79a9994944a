"""`GAS` and `ProPar` with Student's t beside arch's EGARCH, on one core."""

from functools import partial
from typing import Any

import jax
import numpy as np
from arch import arch_model

import jaxew as jx
from benchmarks.tools import header, in_turns, pin_to_one_core, ratio, row, timed

SERIES, STEPS, ARCH_SERIES, ROUNDS = 1024, 1000, 64, 5


def main() -> None:
    pin_to_one_core()
    g = np.random.default_rng(0)

    def one(key: jax.Array, rate: jax.Array, phi: jax.Array, df: jax.Array) -> jax.Array:
        return jx.GAS(jx.StudentTScale(df=df), rate, phi, 0.0).simulate(key, STEPS)

    with jax.enable_x64(True):
        settings = (g.uniform(*ends, SERIES) for ends in ((0.03, 0.1), (0.9, 0.99), (4, 10)))
        y = np.asarray(jax.vmap(one)(jax.random.split(jax.random.key(0), SERIES), *settings))

    def arch() -> list[Any]:
        models = (arch_model(s, mean="Zero", vol="EGARCH", dist="t", rescale=False) for s in y[:ARCH_SERIES])
        return [model.fit(disp="off", show_warning=False) for model in models]

    calls = {kind.__name__: partial(jx.fit_many, kind(jx.StudentTScale()), y) for kind in (jx.GAS, jx.ProPar)}
    firsts, peers = [timed(call) for call in calls.values()], [peer.loglikelihood for peer in arch()]
    *ours, theirs = in_turns(ROUNDS, *calls.values(), arch) / [[SERIES], [SERIES], [ARCH_SERIES]]
    header("Model", "Series a second", "Ratio to arch", "First call", "Median log-likelihood less arch's")
    for name, own, (fits, cold) in zip(calls, ours, firsts, strict=True):
        lead = np.median(fits.log_likelihood[:ARCH_SERIES] - peers)
        assert abs(lead) < 5 and np.isin(fits.status, ["converged", "boundary"]).mean() > 0.99
        row(f"`{name}`", f"{1 / np.median(own):.0f}", ratio(theirs, own), f"{cold:.1f} s", f"{lead:+.2f}")
    row("arch", f"{1 / np.median(theirs):.1f}", "", "", "")


if __name__ == "__main__":
    main()
