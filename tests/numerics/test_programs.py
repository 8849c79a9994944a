import functools
import gc

import jax
import numpy as np
import pytest
from jax.extend.backend import get_backend

from jaxew._estimation.compiling import kernel
from jaxew._numerics import programs


@pytest.mark.parametrize("compiled", [kernel, programs.filter_jit])
def test_old_programs_are_freed_and_a_users_are_not(compiled, monkeypatch):
    monkeypatch.setattr(programs, "kept", functools.lru_cache(3)(programs.kept.__wrapped__))
    traced = []

    def double(x):
        traced.append(len(x))
        return 2 * x

    def alive():
        gc.collect()
        return len(get_backend().live_executables())

    own, ours = jax.jit(double), compiled(double)
    own(np.ones(99))
    before = alive()
    for size in range(2, 10):
        assert ours(np.ones(1)).tolist() + ours(np.ones(size)).tolist() == [2] * (1 + size)
    assert alive() <= before + 3
    own(np.ones(99))
    assert traced == [99, *range(1, 10)]
