"""The hand-written logarithm is wrong for subnormals, which only a CPU flushes to zero."""

import jax
import numpy as np
import pytest

from jaxew._numerics.logarithm import log, log1p


@pytest.mark.parametrize(("function", "operation"), [(log, "log"), (log1p, "log_plus_one")])
@pytest.mark.parametrize("platform", ["cpu", "cuda", "rocm", "tpu"])
def test_accelerators_use_their_own_logarithm(function, operation, platform, x64):
    text = jax.export.export(jax.jit(function), platforms=[platform])(np.ones(256)).mlir_module()
    assert ("stablehlo.bitcast_convert" in text) == (platform == "cpu")
    assert (f"stablehlo.{operation} " in text) == (platform != "cpu")
