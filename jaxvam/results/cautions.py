"""The warnings that a finished fit deserves."""

from typing import TYPE_CHECKING

import numpy as np

from jaxvam.results.record import Record
from jaxvam.results.variances import factor_ranks
from jaxvam.roster.spacing import spacing_warnings
from jaxvam.search.chart import VANISHED

if TYPE_CHECKING:
    from jaxvam.search.loop import Summit

MOST_NAMES = 12
NOT_A_MAXIMUM = (
    "The information matrix is not positive definite here, so the estimates are not confirmed as "
    "a maximum. Fit again with method='accelerated' and n_starts=5, or a simpler model."
)


def _names(record: Record, chosen: np.ndarray) -> str:
    names = [p.name for p, is_chosen in zip(record.parameters, chosen, strict=True) if is_chosen]
    more = f" and {len(names) - MOST_NAMES} more" if len(names) > MOST_NAMES else ""
    return "; ".join(names[:MOST_NAMES]) + more


def cautions(record: Record, summit: "Summit", worst_miss: float) -> list[str]:
    estimates, found = record.estimates, spacing_warnings(record.roster, record.model)
    if summit.stalled:
        found.append(
            "The fit did not converge: no step raises the likelihood further, yet this is not a "
            "maximum. The model may have too many parameters for the data. Try a simpler "
            "persistence or residual model."
        )
    elif not summit.converged:
        found.append(
            f"The fit did not converge in max_iter={record.run.max_iter} E-steps, so the estimates "
            "are not final. Raise max_iter, or go on from this fit with start=."
        )
    if worst_miss > 1:
        found.append(
            f"Conjugate gradients did not converge: a residual stayed {worst_miss:.3g} times above "
            "its tolerance, so the results may be wrong. Use solver='dense' or solver='cholmod'."
        )
    found += _identification(record)
    if _has_singular_residual(record):
        found.append(
            "The residual covariance is singular: some scores are fitted exactly, or copy another "
            "year's. Check the scores, or use a simpler model, such as residual='diagonal'."
        )
    ends = [loglik for loglik, _, converged in estimates.starts if converged]
    if ends and max(ends) - min(ends) > 0.01 + 3 * estimates.monte_carlo_error.get("loglik", 0):
        found.append(
            f"The starts ended up to {max(ends) - min(ends):.3g} apart in log-likelihood, so there "
            "may be several maxima. The highest is reported; a larger n_starts may find a higher."
        )
    return found


def _has_singular_residual(record: Record) -> bool:
    residual, ranks, records = record.structure.residual, factor_ranks(record), record.units.records
    if residual.own[0].kind != "covariance":
        return not residual.student and any(
            ranks.get(b, b.columns) < b.columns for b in residual.own
        )
    deviation = np.sqrt(np.diag(record.residual_cov))
    correlations = record.residual_cov / np.outer(deviation, deviation)
    measures = records.measures[records.pattern_cohort]
    both = records.patterns[:, :, None] & records.patterns[:, None, :]
    blocks = np.where(
        both, correlations[measures[:, :, None], measures[:, None, :]], np.eye(both.shape[1])
    )
    return bool(np.linalg.eigvalsh(blocks).min() < VANISHED**2)


def _missing_years(record: Record) -> str:
    years, together = (
        record.roster.years,
        record.units.records.cross_products(np.ones(len(record.roster.y))),
    )
    if (empty := np.flatnonzero(np.diag(together) == 0)).size:
        return f" Year {years[empty[0]]} has no scores."
    if (apart := np.argwhere(together == 0)).size:
        first, second = years[apart[0]]
        return f" No student has scores in both year {first} and year {second}."
    return ""


def _identification(record: Record) -> list[str]:
    estimates, found = record.estimates, []
    components = np.array([parameter.component for parameter in record.parameters])
    of_residual = np.isin(components, ["residual", "student", "correlation"])
    if (of_effects := estimates.confounded & ~of_residual).any():
        simpler = {
            "GP": "'VP' or 'CP'",
            "rGP": "'VP' or 'CP'",
            "VP": "'decay' or 'CP'",
            "decay": "'CP'",
        }
        word = record.roster.stage_word
        remedy = f"Try leaving out the {word}, grouping or slope concerned"
        if record.model.persistence in simpler and len(record.roster.years) > 1:
            remedy += f", or persistence={simpler[record.model.persistence]}"
        found.append(
            f"The data does not identify {_names(record, of_effects)}. Classes may never mix, or "
            f"a {word} may have too few teachers or scores. These values, and the effects that "
            f"rest on them, are one choice among many that fit equally well. {remedy}."
        )
    if (of_scores := estimates.confounded & of_residual).any():
        cause = "" if record.roster.is_district else _missing_years(record)
        fewer = [name for name in ("ar1", "intercept", "diagonal") if name != record.model.residual]
        found.append(
            f"The data does not identify {_names(record, of_scores)}, so the value shown is "
            f"arbitrary.{cause} A residual model with fewer parameters, such as "
            f"residual={fewer[0]!r} or {fewer[1]!r}, may be identified."
        )
    if estimates.baseless.any():
        found.append(
            f"The data does not identify {_names(record, estimates.baseless)}, because the "
            "variance that it multiplies is estimated as zero. Try persistence='CP' or 'ZP'."
        )
    return found
