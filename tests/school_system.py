"""A made-up school system, tested as real ones are, with the true effect of every class.

Mathematics and reading are tested in grades 3 to 8, and science in 5 and 8. The best quarter of
grade 7 takes algebra in 8, in place of mathematics, and the others in 9. Geometry follows algebra,
and all take the ACT in 11. None of it is drawn from a model that jaxvam fits: half of an effect
stays for good, each subject draws on three skills, and poor neighbourhoods lose more each summer.
"""

from collections import defaultdict

import numpy as np
import pandas as pd

LOADINGS = {  # of each subject on the skills with numbers, with words and in science
    "math": (1, 0, 0),
    "algebra": (1, 0, 0),
    "geometry": (0.85, 0, 0.2),
    "reading": (0, 1, 0),
    "science": (0, 0, 1),
    "act": (0.45, 0.45, 0.2),
}
SKILLS_ROOT = np.linalg.cholesky(0.75 + 0.25 * np.eye(3))
STEADINESS, KEPT, NEIGHBOURHOODS, TRACKING = 0.95, 0.5, 0.35, 0.6
DEVIATIONS = {"school": 0.1, "lasting": 0.14, "yearly": 0.11, "section": 0.07}
ERROR, BAD_DAYS, ABSENT, MOVERS, LEAVERS = 0.33, 0.15, 0.03, 0.08, 0.15
PER_SCHOOL, SECTION, POINTS, FIRST_YEAR = 48, 24, 40, 2021  # students in an elementary grade
TEST = ["subject", "grade", "year"]


def _subjects(grade, is_early):
    """Return who takes each subject in this grade."""
    everyone = np.ones(len(is_early), bool)
    yearly = {"math": everyone, "reading": everyone}
    return {
        5: yearly | {"science": everyone},
        8: yearly | {"math": ~is_early, "algebra": is_early, "science": everyone},
        9: {"algebra": ~is_early, "geometry": is_early},
        10: {"geometry": ~is_early},
        11: {"act": everyone},
    }.get(grade, yearly)


def school_system(per_grade=288, years=4, grades=range(3, 12), seed=0, terms=False, districts=0.0):
    """Return the scores, and each class's true effect and its students' true earlier scores.

    With `terms` there are tests in the fall, winter and spring. `districts` is the deviation of a
    part that all of a district's classes share; a district has one high school.
    """
    rng = np.random.default_rng(seed)
    n_homes = max(2, per_grade // PER_SCHOOL)
    wealth = NEIGHBOURHOODS * rng.standard_normal(n_homes)
    normal = defaultdict(lambda: SKILLS_ROOT @ rng.standard_normal(3))  # by whatever has an effect
    hires = defaultdict(lambda: np.cumsum(rng.random(years) < LEAVERS))

    def effect_of(district, school, teacher, year, subject):
        parts = {"school": school, "lasting": teacher, "yearly": (teacher, year)}
        total = sum(DEVIATIONS[part] * normal[part, key] for part, key in parts.items())
        return (total + districts * normal["district", district]) @ LOADINGS[subject]

    rows = []
    for cohort, first_grade in enumerate(range(grades[0] + 1 - years, grades[-1] + 1)):
        home = rng.integers(n_homes, size=per_grade)
        brought = wealth[home, None]
        own = 0.9 * rng.standard_normal((per_grade, 3)) @ SKILLS_ROOT.T
        taught = np.zeros((per_grade, 3))
        placement = own[:, 0] + brought[:, 0] + 0.45 * rng.standard_normal(per_grade)
        is_early = placement > np.quantile(placement, 0.75)
        for year in (year for year in range(years) if first_grade + year in grades):
            grade = first_grade + year
            if terms:
                taught += 0.2 * brought.clip(max=0)  # the summer
            before = own + brought + taught
            change = 0.9 * rng.standard_normal((per_grade, 3)) @ SKILLS_ROOT.T
            own = STEADINESS * own + np.sqrt(1 - STEADINESS**2) * change
            moves = rng.random(per_grade) < MOVERS
            home = np.where(moves, rng.integers(n_homes, size=per_grade), home)
            level, feeders = ("E", 1) if grade <= 5 else ("M", 2) if grade <= 8 else ("H", 4)
            noise = rng.standard_normal(per_grade)
            track = TRACKING * before.mean(1) + np.sqrt(1 - TRACKING**2) * noise
            gained = np.zeros((per_grade, 3))
            for subject, takes in _subjects(grade, is_early).items():
                loading = np.array(LOADINGS[subject], float)
                for place in np.unique(home[takes] // feeders):
                    school, district = f"{level}{place}", place * feeders // 4
                    students = np.flatnonzero(takes & (home // feeders == place))
                    n_sections = 2 if grade <= 5 else max(1, round(len(students) / SECTION))
                    ordered = students[np.argsort(track[students])]
                    for number, section in enumerate(np.array_split(ordered, n_sections)):
                        course = subject if grade > 8 else f"{subject}{grade}"
                        post = f"{grade}-{number}" if grade <= 5 else f"{course}-{number // 3}"
                        teacher = f"{school}-{post}-{hires[school, post][year]}"
                        effect = effect_of(district, school, teacher, year, subject)
                        shock = DEVIATIONS["section"] * rng.standard_normal() * (grade > 5)
                        gained[section] += (effect + shock) * loading / (loading @ loading)
                        start = before[section] @ loading
                        end = (own + brought + taught)[section] @ loading + effect + shock
                        columns = {
                            "student": cohort * per_grade + section,
                            "year": FIRST_YEAR + year,
                            "grade": grade,
                            "subject": subject,
                            "district": district,
                            "school": school,
                            "teacher": teacher,
                            "section": 1 + number % 3 * (grade > 5),
                            "effect": POINTS * effect,
                            "start": start,
                            "end": end,
                        }
                        rows.append(pd.DataFrame(columns))
            taught += KEPT * gained
    rows = pd.concat(rows, ignore_index=True)
    truth = rows.groupby(["district", "school", "teacher", *TEST], as_index=False).agg(
        n=("effect", "size"), effect=("effect", "mean"), before=("start", "mean")
    )
    return _tested(rows, rng, terms), truth


def _tested(rows, rng, terms):
    sittings = []
    for term, part in ({"fall": 0, "winter": 0.5, "spring": 1} if terms else {"spring": 1}).items():
        true = rows["start"] + part * (rows["end"] - rows["start"])
        y = 400 + POINTS * (true + np.hypot(ERROR, BAD_DAYS) * rng.standard_normal(len(rows)))
        y = y.round().where(rng.random(len(rows)) > ABSENT)
        sittings.append(rows.assign(term=term, y=y, csem=POINTS * ERROR))
    hidden = ["effect", "start", "end"] + ([] if terms else ["term"])
    return pd.concat(sittings, ignore_index=True).drop(columns=hidden)


def judged(ratings, truth, by):
    """Return each of these ratings with its truth, which is centred within each test.

    The columns `miss` and `lean` are its error in deviations of the classes' effects, and how far
    its students began above others, in deviations of that.
    """

    def mean_by(values, keys):
        totals = (values * truth["n"]).groupby([truth[key] for key in keys]).transform("sum")
        return totals / truth.groupby(keys)["n"].transform("sum")

    effect, before = (truth[name] - mean_by(truth[name], TEST) for name in ("effect", "before"))
    true = truth[by].assign(true=mean_by(effect, by), before=mean_by(before, by))
    both = true.drop_duplicates(by).merge(ratings, on=by, how="left")
    return both.assign(
        miss=(both["estimate"] - both["true"]) / np.sqrt(np.average(effect**2, weights=truth["n"])),
        lean=both["before"] / both["before"].std(),
        is_covered=both["true"].between(both["lower"], both["upper"]),
    )


def figures(rows):
    """Return the share that is rated, and the bias, error and coverage, of `judged` rows."""
    rated = rows.dropna(subset="estimate")
    return {
        "rated": len(rated) / len(rows),
        "bias": np.polyfit(rated["lean"], rated["miss"], 1)[0],
        "error": np.sqrt(np.mean(rated["miss"] ** 2)),
        "covered": rated["is_covered"].mean(),
    }


def one_variance_cases():
    """Return, for a case of each kind, data and keywords whose model lme4 can fit too.

    Each has one rated test, and so one residual variance, and no earlier score to fill in.
    """
    scores = school_system(per_grade=576, grades=range(3, 8))[0]
    terms = school_system(per_grade=288, grades=range(3, 4), terms=True)[0]
    math = scores[scores["subject"] == "math"]
    lagged = {"persistence": "ZP", "prior": 1, "needs_prior": "all", "grade": "grade"}
    return {
        "science": (
            scores[scores["grade"].isin([4, 5])],
            lagged | {"subject": "subject", "rate": "science"},
        ),
        "sections": (math[math["grade"] >= 6], lagged | {"section": "section"}),
        "schools": (math[math["grade"] <= 4], lagged | {"teacher": None, "lasting": True}),
        "terms": (terms[terms["subject"] == "math"], lagged | {"term": "term"}),
    }
