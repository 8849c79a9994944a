"""How often 95% intervals hold the truth, over simulated Poisson series. One with no interval is a miss."""

import jaxew as jx
from benchmarks.tools import simulate

SERIES, STEPS = 1000, 2000


def main() -> None:
    print("| True alpha | Interval | alpha | lam | center |\n|---|---|---|---|---|")
    for alpha in (0.7, 0.95):
        truth = {"alpha": alpha, "lam": 0.93, "center": 1.0}
        y = simulate(jx.Poisson(), *truth.values(), SERIES, STEPS)
        joint, two_step = (
            jx.fit_many(jx.EW(jx.Poisson()), y, method=method) for method in ("mle", "two_step")
        )
        for label, fits, method in (
            ("sandwich", joint, "sandwich"),
            ("two-step sandwich", two_step, "sandwich"),
            ("profile", joint, "profile"),
            ("bootstrap", joint, "bootstrap"),
        ):
            limits = fits.conf_int(95, method)
            true = limits.index.get_level_values("parameter").map(truth)
            shares = ((limits.lower <= true) & (true <= limits.upper)).groupby(level="parameter").mean()
            print(
                f"| {alpha} | {label} | " + " | ".join(f"{shares[name]:.3f}" for name in truth) + " |",
                flush=True,
            )


if __name__ == "__main__":
    main()
