"""The steps from the students' mean score to a rating, for each class and pooled.

A *class* is one teacher's students in one test. The steps follow from the equations that the
predicted effects solve: an effect is its covariance with each score, times that score's *weighted
residual* R⁻¹(y − Xβ̂ − Zû). So the effect is a sum over scores, which can be divided by where they
lie. With v the variance of the teacher's own parts, p the precision of the class's scores, and A
the effect that those scores alone would give, it is

    effect = λA + (1 − λ)(other results of the year + other years + shared parts + later scores),

where λ = vp / (1 + vp). No step needs a solver.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import sparse

from jaxvam.annotations import Label
from jaxvam.data.keys import numbered
from jaxvam.families.shared_parts import SHARED_PARTS
from jaxvam.model.draws import by_record, received, residual_blocks
from jaxvam.model.link_matrix import earlier_link_matrix
from jaxvam.options.rating import RatingOptions
from jaxvam.results.contrasts import Columns
from jaxvam.results.effects import current_weights
from jaxvam.results.labels import axis_codes, axis_labels, find_label, labelled
from jaxvam.results.pooling import group_means, row_of_each, weight_matrix
from jaxvam.results.ratings.tables import Rated
from jaxvam.results.ratings.weights import Pools, Scored, class_keys, pool, selected_links
from jaxvam.results.record import FitRecord
from jaxvam.results.scores import ByScore, expected_scores
from jaxvam.roster.roster import TEACHER

# The columns that add up to `expected`, and those that take `difference` to `estimate`.
PARTS_OF_EXPECTED = ("from_past", "fading", "section", "groups")
ADJUSTMENTS = (
    "ceiling",
    "rescaling",
    "shared_students",
    "student_mix",
    "weighting",
    "pull_to_average",
    "same_year",
    "other_years",
    *(part.replace(" ", "_") for part in SHARED_PARTS),
    "later_scores",
)

ByClass = Float[np.ndarray, " classes"]


class _Classes(NamedTuple):
    """All classes that have a current effect, and the links that lie behind them."""

    links: Scored
    of_link: Int[np.ndarray, " links"]
    score: Int[np.ndarray, " links"]
    example: Scored  # one link of each class

    def total(self, by_link: np.ndarray) -> ByClass:
        """Add up each class's values, each times its link's share."""
        return np.bincount(self.of_link, self.links.weight * by_link, len(self.example))

    def mean(self, by_link: np.ndarray) -> ByClass:
        return group_means(by_link, self.of_link, self.links.weight, len(self.example))


def steps(record: FitRecord, teacher: Label, options: RatingOptions) -> Rated:
    """Return the table of `Fit.steps`: each teacher's classes, and then a row for their rating.

    The pooled row has the code -1 for its year, grade and subject. The code "effect" is the
    number of a class's effect.
    """
    roster = record.roster
    scored, _ = selected_links(record, options)
    if teacher is not None:
        code = find_label(roster.teachers.names, teacher, roster.options.rated)
        scored = scored.take(scored.teacher == code)
    scored = scored.take(scored.effect >= 0)
    classes = _all_classes(record)
    by_class = pool(record, scored, [TEACHER, *axis_labels(roster.tests)])
    overall = pool(record, scored, [TEACHER])
    example = by_class.links.take(row_of_each(by_class.rating))
    chosen = np.searchsorted(class_keys(roster, classes.example), class_keys(roster, example))
    in_points = {name: values[chosen] for name, values in _means(record, classes).items()}
    in_effects = {name: values[chosen] for name, values in _adjustments(record, classes).items()}

    # A first row for each class alone, and then one for each teacher, with the rating's weights.
    pooled = _class_weights(overall, example, by_class.counts["fte"])
    weights = sparse.vstack([sparse.eye_array(len(example)), pooled], "csr")
    points = np.append(by_class.points, overall.points)
    figures = {name: weights @ values for name, values in in_points.items()}
    ceiling = figures.pop("ceiling")
    figures |= {"difference": figures["score"] - figures["expected"], "ceiling": ceiling}
    rescaled = points * (weights @ in_effects.pop("difference"))
    figures["rescaling"] = rescaled - figures["difference"] - ceiling
    figures |= {name: points * (weights @ values) for name, values in in_effects.items()}

    of_pooled = np.full(len(overall.points), -1)
    keys = axis_codes(example) | {"effect": example.effect}
    codes = {key: np.append(values, of_pooled) for key, values in keys.items()}
    codes[TEACHER] = np.append(example.teacher, overall.codes[TEACHER])
    labels = {roster.options.rated: labelled(roster.teachers.names, codes[TEACHER])}
    labels |= {key: labelled(names, codes[key]) for key, names in axis_labels(roster.tests).items()}
    counts = {
        "n_students": np.append(by_class.counts["n_students"], overall.counts["n_students"]),
        "weight": np.append(pooled.sum(0), np.ones(len(overall.points))),
    }
    order = np.argsort(codes[TEACHER], kind="stable")
    order = order[counts["n_students"][order] > 0]  # `weights=` may leave a teacher no rating
    table = pd.DataFrame(labels | counts | figures).iloc[order].reset_index(drop=True)
    return Rated(table, {key: values[order] for key, values in codes.items()}, [])


def _all_classes(record: FitRecord) -> _Classes:
    """Return every class of the fit, since each bears on the teacher's others."""
    links, _ = selected_links(record, RatingOptions())
    links = links.take(links.effect >= 0)
    of_link = numbered(class_keys(record.roster, links))[1]
    score = record.roster.scores_of(links)
    return _Classes(links, of_link, score, links.take(row_of_each(of_link)))


def _class_weights(overall: Pools, classes: Scored, fte: ByClass) -> sparse.csr_array:
    """Return the weight of each class in each rating. A recurring effect has several classes."""
    rating = np.searchsorted(overall.codes[TEACHER], classes.teacher)
    weight = overall.weights.sum(0)[classes.effect] * fte
    weight /= np.bincount(classes.effect, fte)[classes.effect]
    return weight_matrix(weight, rating, np.arange(len(fte)), (len(overall.points), len(fte)))


def _means(record: FitRecord, classes: _Classes) -> Columns:
    """Return the classes' figures that are in the points of their own tests."""
    tests, scores, units = record.roster.tests, record.roster.scores, record.units
    loadings = record.structure.loadings(record.estimates.theta)
    earlier = earlier_link_matrix(
        units, units.model.earlier, units.records.of(scores), len(units.records)
    )

    def effects_on_scores(links: sparse.csr_array, groupings: list[str]) -> ByScore:
        """Return what each score receives through these links from these groupings, in points."""
        is_chosen = np.array([term.grouping in groupings for term in record.structure.terms])
        latent = record.estimates.mean * is_chosen[units.term, None]
        effects = received(units, links, loadings, latent)
        return tests.in_points(effects, scores) - tests.in_points(0 * effects, scores)

    sections = [name for name in record.model.groups if name == record.roster.options.section]
    groups = [name for name in record.model.groups if name not in sections]
    parts = {
        "fading": effects_on_scores(earlier, [TEACHER, *SHARED_PARTS, *sections]),
        "section": effects_on_scores(record.link_matrix - earlier, sections),
        "groups": effects_on_scores(record.link_matrix, groups),
    }
    expected = tests.in_points(expected_scores(record), scores)
    by_score = {"score": tests.as_given(scores), "from_past": expected - sum(parts.values())}
    by_score |= parts | {"expected": expected}
    by_score["ceiling"] = tests.in_points(scores.y, scores) - by_score["score"]
    return {name: classes.mean(values[classes.score]) for name, values in by_score.items()}


def _residuals(record: FitRecord) -> tuple[ByScore, ByScore, ByScore]:
    """Return each score's surprise, that surprise's precision, and its weighted residual.

    A *surprise* is what the effects and the student's earlier years leave of a score. The weighted
    residual allows for the surprises in the same year's other subjects too, but for no later year.
    """
    roster, units, estimates = record.roster, record.units, record.estimates
    loadings = record.structure.loadings(estimates.theta)
    remainders = roster.scores.y - roster.fixed.x @ estimates.beta
    remainders -= received(units, record.link_matrix, loadings, estimates.mean)
    surprise, precision, weighted = np.empty((3, len(remainders)))
    for _, scores, measures, covariance in residual_blocks(units, estimates.theta, estimates.beta):
        stages = record.structure.timetable.stages[measures]
        for stage in np.unique(stages):
            so_far = stages <= stage
            is_now = stages[so_far] == stage
            now = scores[:, stages == stage]
            inverse = np.linalg.inv(covariance[..., so_far, :][..., so_far])[..., is_now, :]
            given_past = np.linalg.inv(inverse[..., is_now])
            weighted[now] = by_record(np.matmul, inverse, remainders[scores[:, so_far]])
            surprise[now] = by_record(np.matmul, given_past, weighted[now])
            precision[now] = 1 / np.diagonal(given_past, axis1=-2, axis2=-1)
    return surprise, precision, weighted


def _adjustments(record: FitRecord, classes: _Classes) -> Columns:
    """Return each class's difference, the steps from it, and its effect, on the model's scale."""
    roster, links, example = record.roster, classes.links, classes.example
    surprise, precision, weighted = (values[classes.score] for values in _residuals(record))
    of_links = current_weights(record, TEACHER, roster.teachers)
    with_slopes = of_links @ record.posterior.means
    effect = record.posterior.means[example.effect]
    difference = classes.mean((roster.scores.y - expected_scores(record))[classes.score])

    # The class's own evidence of its effect: without other teachers, and then weighted.
    of_all_teachers = np.bincount(
        roster.scores_of(roster.teachers) + 1,
        roster.teachers.share * with_slopes,
        len(roster.scores) + 1,
    )[classes.score + 1]
    of_others = classes.mean(of_all_teachers - links.weight * with_slopes[links.link])
    unshared = (difference - of_others) / classes.mean(links.weight)
    mix = classes.total(links.weight * with_slopes[links.link]) / classes.total(links.weight)
    mix -= effect
    class_precision = classes.total(links.weight * precision)
    own_residual = classes.total(precision * surprise)
    alone = effect + own_residual / class_precision

    own_parts, shared_parts = _loadings_by_part(record)
    own_loadings = own_parts[example.effect]
    variance = own_loadings.power(2).sum(1)
    pull = 1 / (1 + variance * class_precision)  # 1 − λ
    shape = (len(example), len(roster.teachers))
    residuals = weight_matrix(links.weight * weighted, classes.of_link, links.link, shape)
    evidence = residuals @ of_links @ own_parts  # what each class's scores say of each latent
    year = numbered(example.teacher.astype(np.int64) * len(roster.tests.years) + example.year)[1]
    in_year = weight_matrix(1.0, year, np.arange(len(year)), (len(year), len(year)))
    of_year = own_loadings.multiply((in_year @ evidence)[year]).sum(1)
    of_all_years = own_loadings @ evidence.sum(0)
    latent = record.estimates.mean.ravel()
    borrowed = {
        "same_year": of_year - variance * own_residual,
        "other_years": of_all_years - of_year,
        **{name: (loadings @ latent)[example.effect] for name, loadings in shared_parts.items()},
        # Besides the scores above, the teacher's own parts reach only the students' later ones.
        "later_scores": own_loadings @ latent - of_all_years,
    }
    return {
        "difference": difference,
        "shared_students": unshared - difference,
        "student_mix": -mix,
        "weighting": alone - (unshared - mix),
        "pull_to_average": -pull * alone,
        **{name: pull * values for name, values in borrowed.items()},
        "estimate": effect,
    }


def _loadings_by_part(record: FitRecord) -> tuple[sparse.csr_array, dict[str, sparse.csr_array]]:
    """Divide the effects' loadings between the teacher's own parts and each shared part."""
    loadings = record.effects.loadings(record.estimates.theta)
    terms = record.structure.terms

    def on_terms(is_chosen: list[bool]) -> sparse.csr_array:
        by_latent = np.array(is_chosen, float)[record.units.term].repeat(record.structure.width)
        return loadings @ sparse.diags_array(by_latent, format="csr")

    shared = {
        part.replace(" ", "_"): on_terms([term.owner == part for term in terms])
        for part in SHARED_PARTS
    }
    return on_terms([not term.is_shared_part for term in terms]), shared
