"""No LAPACK call on the CPU has a batch that jaxlib would split among its threads."""

import math
import re

import jax
import numpy as np
import pytest

from jaxvam.solvers.lapack import LEAST_SPLIT, one_by_one
from jaxvam.solvers.linalg import solve_lower, spd_inverse


def would_split(function, *arrays):
    text = jax.jit(function).lower(*arrays).as_text()
    calls = re.findall(r"@lapack_.*-> \(?tensor<([\dx]+)xf64", text)
    assert calls
    shapes = [list(map(int, call.split("x"))) for call in calls]
    return any(1 < math.prod(batch) >= LEAST_SPLIT / (n * n * k) for *batch, n, k in shapes)


@pytest.mark.parametrize("shape", [(5, 3, 60, 60), (5000, 3, 3, 3), (50, 1, 20, 20)])
def test_batches_go_in_pieces(shape):
    root = np.random.default_rng(0).normal(size=shape)
    matrices = root @ root.mT + np.eye(shape[-1])
    with jax.enable_x64(True):
        assert would_split(jax.numpy.linalg.cholesky, matrices)
        for invert in (spd_inverse, jax.vmap(spd_inverse), jax.vmap(jax.vmap(spd_inverse))):
            assert not would_split(invert, matrices)
            inverse, logdet = jax.jit(invert)(matrices)
            np.testing.assert_allclose(inverse, np.linalg.inv(matrices), atol=1e-11)
            np.testing.assert_allclose(logdet, np.linalg.slogdet(matrices)[1], atol=1e-10)
        lower = np.linalg.cholesky(matrices).reshape(-1, *shape[-2:])
        columns = np.ones((*lower.shape[:2], 100))
        assert not would_split(lambda *both: one_by_one(solve_lower, *both), lower, columns)
