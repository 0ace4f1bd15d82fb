"""Which parameters a design leaves unidentified, by differences of V itself, with no E-step."""

import numpy as np
from scipy import linalg, sparse

import jaxvam
from jaxvam.model.design import Design, build_design
from jaxvam.model.parameters import from_paper, to_paper

N_VECTORS, STEP = 40, 1e-4


def covariance_times(design: Design, theta: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """(ZZ' + R) times each column."""
    structure, units, grid = design.structure, design.units, design.records.grid
    links, timetable = design.links.tocoo(), structure.timetable
    link, place = np.nonzero(grid[links.row] >= 0)
    score, slot = grid[links.row[link], place], links.col[link]
    measure = design.measure[score]
    weight = links.data[link] * (timetable.subjects[measure] == units.of_slots("subject")[slot])
    loadings = structure.loadings(theta)[units.slot_channel[slot], timetable.stages[measure]]
    product = np.zeros_like(vectors)
    for loading in loadings.T:
        shape = (len(vectors), len(units.sizes))
        z = sparse.csr_array((weight * loading, (score, units.slot_unit[slot])), shape)
        product += z @ (z.T @ vectors)
    record, i, j = np.nonzero((grid >= 0)[:, :, None] & (grid >= 0)[:, None, :])
    i, j = grid[record, i], grid[record, j]
    entries = structure.residual.covariance(theta)[design.measure[i], design.measure[j]]
    return product + sparse.csr_array((entries, (i, j))) @ vectors


def unidentified(fit: jaxvam.Fit) -> np.ndarray:
    record, rng = fit._record, np.random.default_rng(0)
    design, structure = build_design(record.units), record.structure
    basis = linalg.orth(record.roster.fixed.x[:])

    def beyond_x(vectors: np.ndarray) -> np.ndarray:
        return vectors - basis @ (basis.T @ vectors)

    theta = rng.uniform(0.2, 0.5, structure.size)
    for block in structure.blocks:
        theta[np.diag(block.index)] += block.kind == "factor"
    point, vectors = to_paper(structure, theta), beyond_x(rng.normal(size=(len(basis), N_VECTORS)))
    changes = [
        covariance_times(design, from_paper(structure, point + step), vectors)
        - covariance_times(design, from_paper(structure, point - step), vectors)
        for step in STEP * np.eye(len(point))
    ]
    columns = np.array([beyond_x(change).ravel() for change in changes]).T
    sizes = np.linalg.norm(columns, axis=0)
    triangle = np.linalg.qr(columns / sizes.clip(1e-3 * sizes.max()), mode="r")
    null = linalg.null_space(triangle, rcond=1e-6)
    return (np.linalg.norm(null, axis=1) > 1e-3) & ~structure.absent
