"""The cheap checks: whether classes differ in what they bring, and whether effects follow that."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from jaxtyping import Bool

from jaxvam.data.keys import numbered
from jaxvam.errors import Message
from jaxvam.results.evidence.classes import ByClass, Classes, centred
from jaxvam.results.evidence.findings import FEWEST_TO_PASS, Finding, Points, from_influence, slope
from jaxvam.results.record import Record
from jaxvam.roster.roster import Trait

NO_SCHOOLS = "it needs each student's school; fit with school="
NO_EARLIER = "too few rated classes have earlier scores"

Chosen = Bool[np.ndarray, " classes"] | slice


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


def tilt(
    classes: Classes, name: str, trait: ByClass, lack: str, chosen: Chosen = slice(None)
) -> Finding:
    """Return the slope of the chosen classes' effects on a trait, both in their deviations."""
    effect = classes.effect / classes.deviation
    points = Points(trait[chosen], effect[chosen], classes.size[chosen])
    test, cluster = classes.test[chosen], classes.cluster[chosen]
    found = slope(name, points, test, cluster, lack, per_deviation=True)
    if found.points is None or classes.school is None or classes.by_school:
        return found
    # With too few schools to cluster by, the error lacks the chance that good ones are ahead.
    is_used = np.isfinite(points.x)
    school_deviation = (np.sqrt(classes.school_part[1]) / classes.deviation)[chosen][is_used]
    x, _, weight = found.points
    by_school = np.bincount(classes.school[chosen][is_used] + 1, weight * x * school_deviation)
    of_schools = np.linalg.norm(by_school) / weight.sum()
    return replace(found, std_error=float(np.hypot(found.std_error, of_schools)))


def tilt_of_worst_test(classes: Classes, brought: ByClass) -> Finding:
    """Return the tilt of the test in which it is most clearly large.

    The tests can lean in opposite ways, as after a change of scale, and then cancel when pooled.
    """
    lack = f"no test has {FEWEST_TO_PASS} rated classes with earlier scores"
    by_test = {
        test: tilt(classes, "test_tilt", brought, lack, classes.test == test)
        for test in np.unique(classes.test).tolist()
    }
    # The error of a slope on a few classes is itself too uncertain to pick the worst by.
    by_test = {test: found for test, found in by_test.items() if found.n_clusters >= FEWEST_TO_PASS}
    if not by_test:
        return Finding("test_tilt", lack=lack)
    by_test = {test: replace(found, n_tried=len(by_test)) for test, found in by_test.items()}
    worst = max(by_test, key=lambda test: abs(by_test[test].estimate) - by_test[test].margin)
    return replace(by_test[worst], test=classes.record.roster.tests.name(worst))


def tilt_of_schools(classes: Classes, brought: ByClass) -> Finding:
    """Return the slope of the schools' mean effects on their mean earlier scores, by subject."""
    if classes.school is None:
        return Finding("school_tilt", lack=NO_SCHOOLS)
    is_used = np.isfinite(brought) & (classes.school >= 0)
    n_subjects, test, size = classes.record.roster.tests.n_subjects, classes.test, classes.size
    keys, place = numbered((classes.school * n_subjects + classes.subject)[is_used])
    weight = np.bincount(place, size[is_used])
    means = [
        np.bincount(place, size[is_used] * centred(values[is_used], test[is_used], size[is_used]))
        / weight
        for values in (brought, classes.effect / classes.deviation)
    ]
    school, subject = np.divmod(keys, n_subjects)
    lack = "it needs several schools whose rated classes have earlier scores"
    points = Points(means[0], means[1], weight)
    return slope("school_tilt", points, subject, school, lack, per_deviation=True)


def trait_tilts(classes: Classes, traits: Mapping[str, Trait]) -> list[Finding]:
    found, lack = [], "the classes of a test do not differ in it"
    for name, trait in traits.items():
        columns = trait.columns(name)
        for title, values in columns.items():
            check = f"tilt: {title if len(columns) > 1 else name}"
            found.append(replace(tilt(classes, check, classes.mean(values), lack), trait=title))
    return found


def cheap_checks(classes: Classes) -> list[Finding]:
    """Return the checks on earlier scores, and then the tilts on the traits of `compare_by`."""
    brought = classes.mean(classes.brought)
    return [
        tracking(classes),
        tilt(classes, "tilt", brought, NO_EARLIER),
        tilt_of_worst_test(classes, brought),
        tilt_of_schools(classes, brought),
        *trait_tilts(classes, classes.record.roster.traits),
    ]


def tilt_warnings(record: Record, findings: list[Finding]) -> list[Message]:
    """Warn of each trait's large tilt, and of the first that is on earlier scores."""
    large = [found for found in findings if found.is_tilt and found.side]
    # With few clusters, a large tilt may well be chance.
    large = [found for found in large if found.n_clusters >= FEWEST_TO_PASS]
    if record.roster.is_for_ratings:
        # Better teaching often goes to schools with stronger students, and this model credits it.
        large = [found for found in large if found.family != "school_tilt"]
    on_scores = [found for found in large if not found.trait]
    on_traits = [found for found in large if found.trait]
    return [_of_tilt(record, found) for found in on_scores[:1] + on_traits]


def _remedy(record: Record, found: Finding) -> str:
    if found.trait:
        return "To rate like with like, put it in the formula as numbers, with its class_mean()"
    if not record.roster.is_lagged:
        return "Use the ratings model: leave out persistence=, and give prior=2"
    if not record.roster.is_for_ratings:
        return "Use the ratings model: leave out persistence="
    way = "under" if found.side > 0 else "over"
    return (
        f"Check error= or reliability=, which may {way}state the errors; or, to compare only "
        "schools with like students, give context='school'"
    )


def _of_tilt(record: Record, found: Finding) -> Message:
    unit, units = ("school", "schools") if found.family == "school_tilt" else ("class", "classes")
    where = f" in {found.test}" if found.test else ""
    trait = repr(found.trait) if found.trait else "earlier scores"
    way, quality = ("higher", "better") if found.side > 0 else ("lower", "worse")
    return Message(
        "tilt",
        f"The ratings are tilted{where}: a {unit} that is one deviation above others in {trait} "
        f"has an effect that is {abs(found.estimate):.2f} teacher deviations {way} "
        f"(± {found.margin:.2f}). Unless such {units} truly get {quality} teachers, the ratings "
        f"measure in part which students a teacher was given. {_remedy(record, found)}.",
    )
