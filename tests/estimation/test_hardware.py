"""Threads, devices, the forms of the loop, and what can be shown of a GPU without one."""

import functools
import os
import re
import subprocess
import sys
import threading
import weakref
from collections import Counter

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxew as jx
from jaxew import losses, penalties
from jaxew._estimation import blocks, compiling, estimator, hardware
from jaxew._numerics import programs
from tests.estimation.test_estimator import poisson_terms
from tests.samples import GIVEN, LEVEL, POISSON, c, nan, r, simulated, w, z

MANY = simulated(GIVEN, 600, 60)


def results(y):
    fits = jx.fit_many(POISSON, y)
    paths = fits.filter().mu, fits.forecast(3, draws=500, cumulative=True).quantile(0.9)
    return np.c_[fits.log_likelihood, fits.params["lam"], fits.stderr["center"], *paths]


def test_threads_give_the_results_of_one(monkeypatch):
    monkeypatch.setattr(blocks, "_WORTH_SHARING", 0)
    monkeypatch.setenv("JAXEW_THREADS", "1")
    alone, seen, fit_slab = results(MANY), set(), estimator._fit_slab
    meeting = threading.Barrier(3, timeout=120)

    def together(*arguments):
        seen.add(meeting.wait())
        return fit_slab(*arguments)

    monkeypatch.setattr(estimator, "_fit_slab", together)
    monkeypatch.setenv("JAXEW_THREADS", "3")
    assert_array_equal(results(MANY), alone)
    assert seen == {0, 1, 2} and not jax.config.jax_enable_x64


def test_an_error_in_a_thread_reaches_the_caller(monkeypatch):
    monkeypatch.setenv("JAXEW_THREADS", "2")
    with pytest.raises(ZeroDivisionError):
        list(hardware.each(lambda k: 1 // k, [1, 0, 2]))
    monkeypatch.setenv("JAXEW_THREADS", "many")
    with pytest.raises(ValueError, match="JAXEW_THREADS must be"):
        jx.fit(GIVEN, c)


def test_an_interrupt_stops_the_other_threads(monkeypatch):
    monkeypatch.setenv("JAXEW_THREADS", "2")
    started, finished, double = threading.Event(), [], compiling.kernel(lambda x: 2 * x)

    def work(is_first):
        if is_first:
            started.wait(120)
            raise KeyboardInterrupt
        started.set()
        for _ in range(10**6):
            double(np.ones(1))
        finished.append(True)

    with pytest.raises(KeyboardInterrupt):
        list(hardware.each(work, [True, False]))
    assert not finished


def test_jobs_run_side_by_side_and_stop_together(monkeypatch):
    monkeypatch.setenv("JAXEW_THREADS", "2")
    started, finished, double = threading.Event(), [], compiling.kernel(lambda x: 2 * x)

    def first():
        assert started.wait(120) and threading.current_thread() is threading.main_thread()
        raise KeyboardInterrupt

    def work(_):
        started.set()
        for _ in range(10**6):
            double(np.ones(1))
        finished.append(True)

    with pytest.raises(KeyboardInterrupt):
        hardware.side_by_side([first, lambda: list(hardware.each(work, [1, 2]))], 1)
    assert not finished


def test_a_kernel_keeps_no_array_of_jaxs():
    array = jax.numpy.ones(3)
    alive = weakref.ref(array)
    double = compiling.kernel(lambda x: 2 * x)
    double(array).block_until_ready()
    del array
    assert alive() is None


def test_work_is_shared_among_devices():
    script = """
import jax, numpy as np, jaxew as jx
from jaxew._estimation import sweep
y, used, run = np.random.default_rng(0).poisson(3, (1024, 256)), set(), sweep.run
model = jx.EW(jx.Poisson(), 0.5, 0.5)

def watched(*arguments):
    result = run(*arguments)
    used.update(result[1].devices())
    return result

sweep.run = watched
with jax.default_device(jax.devices()[1]):
    alone = jx.fit_many(model, y)
assert used == {jax.devices()[1]}
shared = jx.fit_many(model, y)
assert used == set(jax.devices()) and len(used) == 4
assert shared.to_frame().equals(alone.to_frame())
assert (shared.forecast(2, draws=300).quantile(0.9)[5] == alone[5].forecast(2, draws=300).quantile(0.9)).all()
"""
    env = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu", "JAXEW_THREADS": "1"}
    subprocess.run([sys.executable, "-c", script], check=True, env=env)


@pytest.mark.parametrize("start", ["exact", "steady"])
def test_a_panel_without_gaps_equals_one_with(start):
    y, n = MANY.copy(), np.random.default_rng(0).uniform(0.5, 2, MANY.shape)
    y[::2, :9] = nan
    gappy = np.r_[y, np.where(np.arange(60) == 30, nan, y[:1])]
    model = jx.EW(jx.Poisson(), 0.8, 0.7, 5.0, start)
    thin, full = jx.fit_many(model, y, n=n), jx.fit_many(model, gappy, n=np.r_[n, n[:1]])
    assert_allclose(thin.log_likelihood, full.log_likelihood[:-1], rtol=1e-13)
    assert_allclose(thin.predict().mu, full.predict().mu[:-1], rtol=1e-13)
    assert_allclose(thin.forecast(2, n=1).mean, full.forecast(2, n=1).mean[:-1], rtol=1e-13)


def test_a_long_run_waits_until_it_is_asked_for(monkeypatch):
    monkeypatch.setattr(estimator, "_LONG_RUN", 0)
    y = np.r_[MANY, np.full((1, 60), -1)]
    with pytest.warns(UserWarning, match="1 of 601"):
        fits = jx.fit_many(jx.EW(jx.Poisson(), 1.0, 0.9, 5.0), y)
    mu = fits.filter().mu
    assert "estimates" not in vars(fits._batch) and np.isnan(mu[-1]).all()
    assert_allclose(mu[:-1], pd.DataFrame(MANY.T).ewm(alpha=0.1).mean().T, rtol=1e-12)
    with pytest.warns(
        UserWarning, match="4 of 601 series are in doubt.*not finite"
    ):  # those that begin with 0
        assert_allclose(fits.update(MANY[:, :1].tolist() + [[nan]]).nobs[:-1], 61)  # noqa: RUF005
    assert_allclose(jx.fit_many(GIVEN, MANY).log_likelihood[7], poisson_terms([0.8, 0.7, 5], MANY[7]).sum())


@pytest.fixture
def accelerator(monkeypatch):
    """An accelerator's sizes and paths, on whatever device there is."""
    # Sizes are read as a program is traced, so these programs are kept apart.
    monkeypatch.setattr(programs, "kept", functools.cache(programs.kept.__wrapped__))
    monkeypatch.setattr(
        hardware, "sizes", lambda: hardware.accelerator_sizes(2**33)._replace(tree_length=256)
    )


def test_no_block_is_rewritten_while_its_call_may_be_running(monkeypatch):
    """XLA reads NumPy's memory after a call returns. Rival starts put one series in neighbouring blocks."""
    plain, is_intact = blocks.Slab.map, []

    def watched(slab, kernel, *arguments, **options):
        given = []

        def noting(shared, *rows):
            given.extend((a, a.copy()) for a in jax.tree.leaves(rows[-1]) if isinstance(a, np.ndarray))
            return kernel(shared, *rows)

        results = plain(slab, noting, *arguments, **options)
        is_intact.extend(np.array_equal(*pair, equal_nan=True) for pair in given)
        return results

    monkeypatch.setattr(blocks.Slab, "map", watched)
    monkeypatch.setattr(hardware, "_CPU", hardware._CPU._replace(widths=(1, 4)))
    jx.fit_many(POISSON, MANY[:40])
    assert len(is_intact) > 100 and all(is_intact)


def test_an_accelerators_sizes_follow_its_memory():
    small, large = (hardware.accelerator_sizes(gigabytes * 2**30) for gigabytes in (4, 80))
    assert large.block_cells == 16 * small.block_cells and 8 * large.block_cells <= 80 * 2**30 / 64


def test_on_an_accelerator_a_fit_is_a_few_calls_on_resident_data(request, monkeypatch):
    y, calls, launch = np.r_[MANY[:150], np.zeros((1, 60))], Counter(), compiling._launch
    expected = results(y)

    def watched(program, *arrays):
        if not any(isinstance(array, jax.core.Tracer) for array in arrays):
            calls[program.__name__] += 1
            assert all(isinstance(array, jax.Array) for array in arrays if {64, 500} & set(array.shape))
        return launch(program, *arrays)

    request.getfixturevalue("accelerator")
    monkeypatch.setattr(compiling, "_launch", watched)
    fits = jx.fit_many(POISSON, y)
    # The best starts, their rivals, and any that are slow.
    assert calls["_maximised"] in (2, 3) and "_step" not in calls and calls.total() <= 14
    best = [fits.params[name][3] for name in ("alpha", "lam", "center")]
    assert_allclose(fits.log_likelihood[3], poisson_terms(best, MANY[3]).sum(), rtol=1e-12)
    assert_allclose(results(y), expected, rtol=1e-5, atol=1e-8)


ON_DEVICE = {
    "a profile": lambda: jx.fit(jx.EW(jx.Poisson(), 0.8, 0.7), c).conf_int(method="profile"),
    "AutoETS": lambda: jx.fit_many(jx.AutoETS(), [w[:40], w[40:90]]).forecast(3).quantile(0.9),
    "kinks": lambda: jx.fit(jx.GAS(jx.Quantiles([0.25])), r[:80]).log_likelihood,
    "simulated means": lambda: jx.fit(jx.GAS(jx.Poisson(), 0.1, 0.9, 1.0), c).forecast(3).mean,
}


@pytest.mark.parametrize("use", ON_DEVICE)
def test_an_accelerators_path_gives_the_hosts_results(use, request):
    expected = np.asarray(ON_DEVICE[use](), float)
    request.getfixturevalue("accelerator")
    assert_allclose(np.asarray(ON_DEVICE[use](), float), expected, rtol=1e-5)


def test_a_tree_scan_equals_the_sequential_one(request):
    gaps = np.r_[nan, nan, c, [nan] * 280, c[:25]]
    # At alpha = 1 only the guard against underflow keeps the level through the gap.
    held = jx.EW(jx.Poisson(), 1.0, 0.01, 5.0)

    def run():
        fit = jx.fit(POISSON, gaps)
        return np.r_[
            fit.log_likelihood, *fit.params.values(), fit.predict().mu, jx.fit(held, gaps).filter().mu
        ]

    sequential = run()
    request.getfixturevalue("accelerator")
    assert_allclose(run(), sequential, rtol=1e-8)


def everything_with_a_law(model, y, **inputs):
    fit = jx.fit(model, y, **inputs)
    later = {name: rows[:2] for name, rows in inputs.items()}
    forecast = fit.update(y[:2], **later).forecast(2, **later)
    return fit.stderr, fit.filter().mean, fit.predict(2).theta, forecast.mean, forecast.quantile(0.9)


USES = {
    "EW": lambda: everything_with_a_law(POISSON, c),
    "EW, two steps": lambda: jx.fit(LEVEL, w, method="two_step").forecast(2).quantile(0.9),
    "EW, by Newton": lambda: jx.fit(jx.EW(jx.Gamma(), 0.8, 0.7, [3.8, 50.0]), w).smooth().theta,
    "general frames": lambda: jx.fit(jx.EW(jx.Regression(jx.Poisson()), 0.8, 0.5), c, x=z).filter().theta,
    "ProPar": lambda: everything_with_a_law(jx.ProPar(jx.Poisson()), c, x=z),
    "GAS": lambda: jx.fit(jx.GAS(jx.StudentTScale()), r).forecast(2).shortfall(0.1),
    "AdaptiveEPD": lambda: jx.fit(jx.AdaptiveEPD(nu=0.99), r).predict().cdf(r),
    "AutoETS": lambda: everything_with_a_law(jx.AutoETS(4), w),
    "lasso": lambda: jx.fit(jx.EWMM(losses.Square(), 9, penalties.Lasso(0.1)), w, x=z).filter().theta,
    "quantile": lambda: jx.fit(jx.EWMM(losses.Pinball(0.1), 9), w).filter().theta,
}


@pytest.mark.parametrize("use", USES)
def test_every_kernel_lowers_for_cuda_without_a_callback(use, monkeypatch):
    met, launch = {}, compiling._launch

    def watched(program, *arrays):
        if not any(isinstance(array, jax.core.Tracer) for array in arrays):
            met[program] = arrays
        return launch(program, *arrays)

    monkeypatch.setattr(compiling, "_launch", watched)
    USES[use]()
    assert "run" in {program.__name__ for program in met}
    with hardware.float64():
        for program, arrays in list(met.items()):
            lowered = jax.jit(program.__wrapped__)
            text = jax.export.export(lowered, platforms=["cuda"])(*arrays).mlir_module()
            called = set(re.findall(r"custom_call @(\w+)|stablehlo\.(infeed|outfeed|send|recv)", text))
            assert all(target.startswith(("cu", "Sharding")) for target, _ in called), (program, called)
