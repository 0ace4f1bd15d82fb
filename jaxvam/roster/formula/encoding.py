"""A fit's *encoding*: the plain JSON from which its X can be built again for other rows.

It is `FixedEffects.encoding`, and is saved with the fit. A *place* is the position of a column of
X. Unless it is said otherwise, places count the columns that were dropped too.
"""

import numpy as np
from jaxtyping import Bool, Float

from jaxvam.annotations import Json


def blank_encoding() -> Json:
    """Return an encoding that has every key, and says nothing yet."""
    return {
        "responses": [],  # the columns on the formula's left side
        "is_score_computed": False,  # whether that side is more than a column's name
        "covariates": {},  # each column on the right side, with its levels, or None for numbers
        **dict.fromkeys(["year", "grade", "subject"]),  # the covariate in that role, if any is
        "earlier_scores": [],  # the covariates that were found to be a student's earlier score
        "is_default": False,  # whether the formula is the default, a mean for each test
        "products": None,  # each column as a `matrix.Product`; None if the formula must be run
        "transforms": {"dict": []},  # what center(), poly() and the like learnt from the data
        "categories": {},  # the levels of each categorical factor
        "row_bound": [],  # the factors that were found to depend on other rows
        "derived": {},  # each prior() and class_mean(), with its mean, least and greatest value
        "aliases": [],  # each place dropped for an empty cell, with [place, weight]s that give it
        "repeats": [],  # the places dropped because the slopes of prior= give them
        "after_slopes": [],  # the formula's own places that stand after the slopes of prior=
        "context": [],  # the places of the slopes on context, among the columns that were kept
        # By gap and subject, as in `CovariateErrors`: the prior that tells most of a score, and the
        # place, among the columns that were kept, of its path's own mean. Either may be -1.
        "leading": [],
        "path_means": [],
        "unrated": [],  # the number of each test in which no score counts, with the main reason
        "slope_means": {},  # each column of slopes=, with the value that stands in for none
        "slope_levels": {},  # each one of those that is not numbers, with its two categories
    }


def key_covariates(encoding: Json) -> dict[str, str]:
    """Return the formula's names for the year, the grade and the subject, by their role."""
    return {role: encoding[role] for role in ("year", "grade", "subject") if encoding[role]}


def non_key_covariates(encoding: Json) -> dict[str, list | None]:
    """Return the covariates that are not the year, the grade or the subject, with their levels."""
    keys = key_covariates(encoding).values()
    return {name: levels for name, levels in encoding["covariates"].items() if name not in keys}


def dropped_places(encoding: Json) -> list[int]:
    return [place for place, _ in encoding["aliases"]] + encoding["repeats"]


def without_dropped(
    encoding: Json, x: Float[np.ndarray, "rows places"]
) -> tuple[Float[np.ndarray, "rows fixed"], Bool[np.ndarray, " rows"]]:
    """Return the columns that the fit kept, and whether it has a mean for each row's categories."""
    has_mean = np.asarray(x.any(axis=1) | (not encoding["is_default"]))
    for place, partners in encoding["aliases"]:
        implied = sum(weight * x[:, partner] for partner, weight in partners)
        has_mean &= np.isclose(x[:, place], implied, atol=1e-6)
    return np.delete(x, dropped_places(encoding), axis=1), has_mean
