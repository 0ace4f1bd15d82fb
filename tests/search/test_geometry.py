"""The search's coordinates and its step, against differences and brute force."""

import numpy as np
import pytest
from support import assert_close

from jaxvam.search.geometry.pivots import Pivots
from jaxvam.search.geometry.trust import trust_step

# A loading, two α of which the first is the pivot, and an entry that has none.
PIVOTS = Pivots(np.array([1, 1, 1, 3]), np.array([1.0, -2, -1, 0]), np.ones(4))
THETA = np.array([0.02, -9.0, 4.0, 0.7])


def test_a_flip_is_its_own_inverse_and_keeps_the_later_loadings():
    flipped = PIVOTS.flip(THETA)
    assert_close(flipped, [0.02 * -9, 1 / -9, 4 / -9, 0.7], 1e-15)
    assert_close(PIVOTS.flip(flipped), THETA, 1e-15)


def test_a_flips_derivatives_match_differences():
    rng, h = np.random.default_rng(0), 1e-4
    moves, score = rng.normal(size=(3, 4)), rng.normal(size=4)
    first = [(PIVOTS.flip(THETA + h * m) - PIVOTS.flip(THETA - h * m)) / (2 * h) for m in moves]
    assert_close(moves @ PIVOTS.jacobian(THETA).T, first, 1e-7)
    second = [
        score
        @ (PIVOTS.jacobian(THETA + h * m) - PIVOTS.jacobian(THETA - h * m))
        @ moves.T
        / (2 * h)
        for m in moves
    ]
    assert_close(PIVOTS.curvature(THETA, moves, score), second, 1e-7)


def test_a_trust_step_leaves_a_saddle():
    step, gain = trust_step(np.diag([2.0, -1.0]), np.zeros(2), 0.5)
    assert np.abs(step) == pytest.approx([0, 0.5]) and gain == pytest.approx(0.125)


@pytest.mark.parametrize("seed", range(20))
def test_no_point_of_the_trust_region_beats_its_step(seed):
    rng = np.random.default_rng(seed)
    half, score = rng.normal(size=(3, 3)) * 10 ** rng.uniform(-2, 2, 3), rng.normal(size=3)
    information, radius = half + half.T if seed % 2 else half @ half.T, rng.uniform(0.01, 2)
    step, gain = trust_step(information, score, radius)
    others = rng.normal(size=(20_000, 3))
    others *= radius / np.maximum(np.linalg.norm(others, axis=1, keepdims=True), 0.5)
    others = others[np.linalg.norm(others, axis=1) <= radius * (1 + 1e-12)]
    gains = others @ score - (others @ information * others).sum(1) / 2
    assert np.linalg.norm(step) <= radius * (1 + 1e-12) and gain >= 0.999 * gains.max()
