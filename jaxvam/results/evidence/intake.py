"""The checks on *intake*, which is what the students of a class bring, such as earlier scores.

They ask whether classes differ in it, and whether the ratings are *tilted*: higher where it is.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from jaxvam.data.keys import numbered
from jaxvam.errors import Message
from jaxvam.results.evidence.classes import ByClass, Classes
from jaxvam.results.evidence.findings import (
    FEWEST_TO_PASS,
    NO_SCHOOLS,
    NO_TEACHERS,
    Finding,
    Points,
    from_influence,
    slope,
)
from jaxvam.results.pooling import centred, group_means
from jaxvam.results.record import FitRecord
from jaxvam.roster.roster import TEACHER, Trait

NO_EARLIER = "too few rated classes have earlier scores"

Chosen = Bool[np.ndarray, " classes"] | slice


def _weighted_variance(moments: Float[np.ndarray, "4 n"]) -> Float[np.ndarray, " n"]:
    """Return the unbiased variance of each set of values, from its `Classes.moments`."""
    shares, squared_shares, total, squares = moments
    return (squares - total**2 / shares) / (shares - squared_shares / shares)


def tracking(classes: Classes) -> Finding:
    """Return the share of the variance of schoolmates' earlier scores that lies between classes.

    A *cell* here is one school's classes in one test. The points are each class's distance from
    its cell's mean, and the deviation that chance alone would give that distance.
    """
    if not classes.have_teachers:
        return Finding("tracking", lack=NO_TEACHERS)
    if classes.school is None:
        return Finding("tracking", lack=NO_SCHOOLS)
    moments = classes.moments(classes.earlier_scores)
    has_several = moments[0] ** 2 > 1.001 * moments[1]
    is_used = (classes.school >= 0) & (2 * moments[0] >= classes.size) & has_several
    cell = numbered(classes.test * (classes.school.max(initial=0) + 1) + classes.school.clip(0))[1]
    is_used &= np.bincount(cell, is_used)[cell] > 1
    if not is_used.any():
        return Finding("tracking", lack="no school has two classes with earlier scores in a grade")
    cell = numbered(cell[is_used])[1]
    of_class = moments[:, is_used]
    of_cell = np.stack([np.bincount(cell, moment)[cell] for moment in of_class])
    size = of_class[0]
    within, overall = _weighted_variance(of_class), _weighted_variance(of_cell)
    ratio = size @ within / (size @ overall)
    influence = size * (ratio * overall - within) / (size @ overall)
    distance = of_class[2] / size - of_cell[2] / of_cell[0]
    by_chance = np.sqrt(overall * (of_class[1] / size**2 - of_cell[1] / of_cell[0] ** 2).clip(0))
    cluster = classes.school[is_used] if classes.are_clustered_by_school else cell
    points = Points(distance, by_chance, size)
    return from_influence("tracking", 1 - ratio, influence, cluster, points)


def tilt(
    classes: Classes, name: str, trait: ByClass, lack: str, chosen: Chosen = slice(None)
) -> Finding:
    """Return the slope of the chosen classes' effects on a trait, both in their deviations."""
    effect = classes.effect / classes.deviation
    points = Points(trait[chosen], effect[chosen], classes.size[chosen])
    test, cluster = classes.test[chosen], classes.cluster[chosen]
    finding = slope(name, points, test, cluster, lack, per_deviation=True)
    if finding.points is None or classes.school is None or classes.are_clustered_by_school:
        return finding
    # With too few schools to cluster by, the error lacks the chance that good ones are ahead.
    is_used = np.isfinite(points.x)
    school_deviation = (np.sqrt(classes.shared_part[1]) / classes.deviation)[chosen][is_used]
    x, _, weight = finding.points
    by_school = np.bincount(classes.school[chosen][is_used] + 1, weight * x * school_deviation)
    of_schools = np.linalg.norm(by_school) / weight.sum()
    return replace(finding, std_error=float(np.hypot(finding.std_error, of_schools)))


def tilt_of_worst_test(classes: Classes) -> Finding:
    """Return the tilt of the test in which it is most clearly large.

    The tests can lean in opposite ways, as after a change of scale, and then cancel when pooled.
    """
    lack = f"no test has {FEWEST_TO_PASS} rated classes with earlier scores"
    findings = []
    for test in np.unique(classes.test).tolist():
        finding = tilt(classes, "test_tilt", classes.intake, lack, classes.test == test)
        # The error of a slope on a few classes is itself too uncertain to pick the worst by.
        if finding.n_clusters >= FEWEST_TO_PASS:
            findings.append(replace(finding, test=classes.record.roster.tests.name(test)))
    if not findings:
        return Finding("test_tilt", lack=lack)
    findings = [replace(finding, n_tried=len(findings)) for finding in findings]
    return max(findings, key=lambda finding: abs(finding.estimate) - finding.margin)


def tilt_of_schools(classes: Classes) -> Finding:
    """Return the slope of the schools' mean effects on their mean earlier scores, by subject."""
    if classes.school is None:
        return Finding("school_tilt", lack=NO_SCHOOLS)
    is_used = np.isfinite(classes.intake) & (classes.school >= 0)
    test, size = classes.test[is_used], classes.size[is_used]
    n_subjects = classes.record.roster.tests.n_subjects
    keys, point = numbered((classes.school * n_subjects + classes.subject)[is_used])
    intake, effect = (
        group_means(centred(values[is_used], test, size), point, size)
        for values in (classes.intake, classes.effect / classes.deviation)
    )
    school, subject = np.divmod(keys, n_subjects)
    lack = "it needs several schools whose rated classes have earlier scores"
    points = Points(intake, effect, np.bincount(point, size))
    return slope("school_tilt", points, subject, school, lack, per_deviation=True)


def trait_tilts(classes: Classes, traits: Mapping[str, Trait]) -> list[Finding]:
    """Return the tilt on each trait, such as poverty, or on each of its categories."""
    lack = "the classes of a test do not differ in it"
    findings = []
    for name, trait in traits.items():
        columns = trait.columns(name)
        for title, values in columns.items():
            check = f"tilt: {title if len(columns) > 1 else name}"
            findings.append(replace(tilt(classes, check, classes.mean(values), lack), trait=title))
    return findings


def intake_checks(classes: Classes) -> list[Finding]:
    """Return the checks on earlier scores, and then the tilts on the traits of `compare_by`."""
    return [
        tracking(classes),
        tilt(classes, "tilt", classes.intake, NO_EARLIER),
        tilt_of_worst_test(classes),
        tilt_of_schools(classes),
        *trait_tilts(classes, classes.record.roster.traits),
    ]


def tilt_warnings(record: FitRecord, findings: list[Finding]) -> list[Message]:
    """Return warnings of each trait's large tilt, and of the first such on earlier scores."""
    large = [finding for finding in findings if finding.is_tilt and finding.side]
    # With few clusters, a large tilt may well be chance.
    large = [finding for finding in large if finding.n_clusters >= FEWEST_TO_PASS]
    if record.units.model.earlier:
        # Better teaching often goes to stronger schools, and a model with fading credits it.
        # Without teachers, every tilt on earlier scores is one between schools.
        have_teachers = record.roster.options.rated == TEACHER
        large = [
            finding
            for finding in large
            if finding.trait or (have_teachers and finding.family != "school_tilt")
        ]
    on_scores = [finding for finding in large if not finding.trait]
    on_traits = [finding for finding in large if finding.trait]
    return [_tilt_warning(record, finding) for finding in on_scores[:1] + on_traits]


def _remedy(record: FitRecord, finding: Finding) -> str:
    """Say which keyword to change against this tilt."""
    if finding.trait:
        return "To rate like with like, put it in the formula as numbers, with its class_mean()"
    if not record.roster.is_for_ratings:
        return "Use the ratings model: leave out persistence=, and give prior=2"
    way = "under" if finding.side > 0 else "over"
    return (
        f"Check error= or reliability=, which may {way}state the errors; or, to compare only "
        "schools with like students, give context='school'"
    )


def _tilt_warning(record: FitRecord, finding: Finding) -> Message:
    unit, units = ("school", "schools") if finding.family == "school_tilt" else ("class", "classes")
    where = f" in {finding.test}" if finding.test else ""
    trait = repr(finding.trait) if finding.trait else "earlier scores"
    way, quality = ("higher", "better") if finding.side > 0 else ("lower", "worse")
    cause = "teachers" if finding.rated == TEACHER else "teaching"
    rated = finding.rated
    return Message(
        "tilt",
        f"The ratings are tilted{where}: a {unit} that is one deviation above others in {trait} "
        f"has an effect that is {abs(finding.estimate):.2f} {rated} deviations {way} "
        f"(± {finding.margin:.2f}). Unless such {units} truly get {quality} {cause}, the ratings "
        f"measure in part which students a {rated} was given. {_remedy(record, finding)}.",
    )
