"""The cheap checks: whether classes differ in what they bring, and whether effects follow that."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from jaxvam.errors import Message
from jaxvam.model.records import numbered
from jaxvam.results.evidence.classes import ByScore, Classes
from jaxvam.results.evidence.findings import Finding, Points, from_influence, slope
from jaxvam.results.record import Record
from jaxvam.roster.roster import Trait

NO_SCHOOLS = "it needs each student's school; fit with school="
NO_EARLIER = "too few rated classes have earlier scores"


def tracking(classes: Classes) -> Finding:
    """1 less the variance of earlier scores within a class, over that within its school's grade."""
    if classes.school is None:
        return Finding("tracking", lack=NO_SCHOOLS)
    moments = classes.moments(classes.earlier)
    total, squares = moments[:2]
    kept = (classes.school >= 0) & (2 * total >= classes.size) & (total**2 > 1.001 * squares)
    cell = numbered(classes.test * (classes.school.max(initial=0) + 1) + classes.school.clip(0))[1]
    kept &= np.bincount(cell, kept)[cell] > 1
    if not kept.any():
        return Finding("tracking", lack="no school has two classes with earlier scores in a grade")
    moments, school, cell = moments[:, kept], classes.school[kept], numbered(cell[kept])[1]
    of_cells = np.stack([np.bincount(cell, each) for each in moments])

    def variance(
        total: np.ndarray, squares: np.ndarray, x: np.ndarray, xx: np.ndarray
    ) -> np.ndarray:
        return (xx - x**2 / total) / (total - squares / total)

    weight, within, overall = moments[0], variance(*moments), variance(*of_cells)[cell]
    ratio = weight @ within / (weight @ overall)
    influence = weight * (ratio * overall - within) / (weight @ overall)
    gap = moments[2] / weight - (of_cells[2] / of_cells[0])[cell]
    by_chance = np.sqrt(
        overall * (moments[1] / weight**2 - (of_cells[1] / of_cells[0] ** 2)[cell]).clip(0)
    )
    cluster = school if classes.by_school else cell
    return from_influence("tracking", 1 - ratio, influence, cluster, Points(gap, by_chance, weight))


def tilt(classes: Classes, name: str, by_score: ByScore, lack: str) -> Finding:
    points = Points(classes.mean(by_score), classes.effect / classes.deviation, classes.size)
    return slope(name, points, classes.test, classes.cluster, lack, per_deviation=True)


def trait_tilts(classes: Classes, traits: Mapping[str, Trait]) -> list[Finding]:
    found, lack = [], "the classes of a test do not differ in it"
    for name, trait in traits.items():
        columns = trait.columns(name)
        for title, values in columns.items():
            check = f"tilt: {title if len(columns) > 1 else name}"
            found.append(replace(tilt(classes, check, values, lack), trait=title))
    return found


def cheap_checks(classes: Classes) -> list[Finding]:
    on_scores = tilt(classes, "tilt", classes.earlier, NO_EARLIER)
    return [tracking(classes), on_scores, *trait_tilts(classes, classes.record.roster.traits)]


def tilt_warnings(record: Record, findings: list[Finding]) -> list[Message]:
    return [_of_tilt(record, each) for each in findings if each.family == "tilt" and each.side]


def _of_tilt(record: Record, found: Finding) -> Message:
    column, way = found.trait, "higher" if found.side > 0 else "lower"
    if column:
        remedy = "To rate like with like, put it in the formula as numbers, with its class_mean()"
    elif record.roster.lagged is None:
        remedy = "Use the lagged model, prior=2, with error= or reliability="
    elif not record.is_corrected:
        remedy = "Correct the earlier scores for their errors, with error= or reliability="
    else:
        remedy = (
            f"Check error= or reliability=, which may {'under' if found.side > 0 else 'over'}state "
            "the errors; or add class_mean(prior()) to the formula"
        )
    return Message(
        "tilt",
        f"The ratings are tilted: a class that is one deviation above others in "
        f"{repr(column) if column else 'earlier scores'} has an effect that is "
        f"{abs(found.estimate):.2f} teacher deviations {way} (± {found.margin:.2f}). Unless such "
        f"classes truly get {'better' if found.side > 0 else 'worse'} teachers, the ratings "
        f"measure in part which students a teacher was given. {remedy}.",
    )
