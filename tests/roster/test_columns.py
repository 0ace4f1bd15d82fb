"""X in its compact form, against the same matrix written out."""

import numpy as np
import pytest
from support import assert_close, plug_in_fit

import jaxvam
from jaxvam.data import fixed_columns as columns
from jaxvam.data.fixed_columns import FixedColumns


@pytest.mark.parametrize("has_common", [False, True])
def test_its_triangle_is_that_of_one_factorisation(has_common, monkeypatch):
    monkeypatch.setattr(columns, "BLOCK", 16)
    rng = np.random.default_rng(0)
    cells = np.eye(5)[rng.integers(5, size=300)][:, :4]
    slopes = [(500 + rng.normal(size=(300, 2))) * cells[:, [n]] for n in range(3)]
    whole = np.hstack([rng.normal(size=(300, int(has_common))), *slopes, cells])
    x, y = FixedColumns.from_dense(whole), rng.normal(size=300)
    assert np.array_equal(x[:], whole) and x.rest.nnz == np.count_nonzero(whole[:, :-4])
    triangle, both = x.triangle(y), np.column_stack([whole[:, x.places], y])
    assert_close(triangle.T @ triangle, both.T @ both, 1e-12)
    first = 4 + has_common
    assert (triangle[first : first + 2, first + 2 : first + 6] == 0).all() != has_common


def test_it_has_the_signs_on_which_a_checkpoint_rests(monkeypatch):
    monkeypatch.setattr(columns, "BLOCK", 16)
    rng = np.random.default_rng(0)
    cells, rest = np.eye(3)[rng.integers(3, size=200)], rng.normal(size=(200, 9))
    triangle = FixedColumns.from_dense(np.hstack([cells, rest[:, :-1]])).triangle(rest[:, -1])
    centred = rest - cells @ np.linalg.lstsq(cells, rest)[0]
    assert_close(triangle[3:, 3:], np.linalg.qr(centred, mode="r"), 1e-10)


def test_a_lagged_fit_holds_only_the_slopes_that_it_meets():
    data = jaxvam.simulate("VP", n_students=300, grades=[3, 4, 5, 6], subjects=["a", "b"]).data
    options = {"subject": "subject", "grade": "grade", "prior": 2, "reliability": 0.9}
    options["persistence"] = "ZP"
    record = plug_in_fit(data, **options)._record
    assert record.roster.fixed.x.rest.shape[1] == 20
    assert record.engine.problem.chunks.rest.shape[-1] == 8 + 1
