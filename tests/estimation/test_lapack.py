"""Programs that factorise many matrices do not hang each other."""

import subprocess
import sys

SCRIPT = """
from concurrent.futures import ThreadPoolExecutor
import jax, jax.numpy as jnp, numpy as np
from jaxew._estimation.compiling import kernel
from jaxew._estimation.hardware import cores

@kernel
def solved(rounds, a):
    step = lambda _, total: total + jnp.linalg.solve(jnp.tanh(a + 1e-9 * total) / 10 + jnp.eye(3), a).mean()
    return jax.lax.fori_loop(0, rounds, step, 0.0)

a = np.random.default_rng(0).random((20_000 * cores(), 3, 3), np.float32)
with ThreadPoolExecutor(2 * cores()) as pool:
    assert len(set(pool.map(lambda _: float(solved(3, a)), range(24)))) == 1
"""


def test_threads_that_all_call_lapack_finish():
    subprocess.run([sys.executable, "-c", SCRIPT], check=True, timeout=300)
