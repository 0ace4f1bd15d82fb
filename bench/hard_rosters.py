"""Rosters on which a search may go wrong. One layout takes many draws, and compiles once."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxvam.options.fitting import RESIDUALS

MOST_ROWS = 6000
# How often each model is drawn. To change these changes the layout that every seed stands for.
PERSISTENCES = {"GP": 0.2, "rGP": 0.12, "VP": 0.28, "CP": 0.08, "ZP": 0.07, "decay": 0.25}


@dataclass(frozen=True)
class Layout:
    seed: int
    rows: pd.DataFrame  # all but the scores
    options: dict  # the keywords of `jaxvam.fit`
    facts: dict

    def draw(self, number: int) -> pd.DataFrame:
        """Scores from a truth of their own, which the layout's model need not hold."""
        rng, rows = np.random.default_rng([self.seed, number]), self.rows
        student, stage = rows["student"].to_numpy(), rows["grade"].to_numpy()
        subject, n_stages = rows["subject"].to_numpy(), stage.max() + 1
        steady, serial = rng.uniform(0.3, 0.8), rng.uniform(0, 0.6)
        noise = rng.standard_normal((student.max() + 1, 2, n_stages))
        for t in range(1, n_stages):
            noise[..., t] = serial * noise[..., t - 1] + np.sqrt(1 - serial**2) * noise[..., t]
        y = np.sqrt(steady) * rows["ability"] + np.sqrt(1 - steady) * noise[student, subject, stage]
        y += 0.3 * rows["x"] + self._effects(rng, "teacher", rng.choice([0.02, 0.1, 0.2, 0.5]))
        y += self._effects(rng, "school", rng.choice([0, 0.1, 0.3]))
        if rng.random() < 0.15:  # each test on a scale of its own
            y *= 10 ** rng.uniform(-2, 2.5, (2, n_stages))[subject, stage]
        y = y * 10 ** rng.uniform(-3, 3) + rng.choice([0, 500]) * stage
        return rows.drop(columns="ability").assign(y=y.where(rows["is_scored"]))

    def _effects(self, rng: np.random.Generator, column: str, size: float) -> np.ndarray:
        rows = self.rows
        unit = rows.groupby([column, "year", "grade"]).ngroup().to_numpy()
        stage, subject = rows["grade"].to_numpy(), rows["subject"].to_numpy()
        n_stages, shape = stage.max() + 1, (unit.max() + 1, 2)
        current = 0.7 * rng.standard_normal((shape[0], 1)) + 0.7 * rng.standard_normal(shape)
        own = rng.choice([0, 0.3]) * rng.standard_normal((*shape, n_stages))
        slope = rng.choice([0, 0.5]) * rng.standard_normal(shape)
        kept = rng.choice([0, 0.3, 0.6, 1.0]) ** np.arange(n_stages).clip(max=rng.choice([1, 9]))
        received = np.zeros((rows["student"].max() + 1, 2, 2 * n_stages))
        for lag in range(n_stages):
            effect = current[unit, subject] + slope[unit, subject] * rows["x"].to_numpy()
            effect = kept[lag] * effect + bool(lag) * own[unit, subject, lag]
            received[rows["student"], subject, stage + lag] += size * effect
        return received[rows["student"], subject, stage]


def draw_layout(seed: int) -> Layout:
    rng = np.random.default_rng(seed)
    while True:
        facts = {
            "teachers": round(np.exp(rng.uniform(np.log(1.6), np.log(30.4)))),
            "class size": round(np.exp(rng.uniform(np.log(5), np.log(150)))),
            "years": int(rng.integers(2, 6)),
            "tracking": float(rng.choice([0, 0, 0.5, 0.9])),
            "short stays": bool(rng.random() < 0.2),
            "subjects": 1 + int(rng.random() < 0.2),
            "cohorts": int(rng.choice([1, 1, 1, 1, 2, 3])),
        }
        facts["years"] += 2 * facts["short stays"]
        sizes = ("teachers", "class size", "years", "subjects", "cohorts")
        n_measures = facts["years"] * facts["subjects"]
        if np.prod([facts[size] for size in sizes]) <= MOST_ROWS and n_measures <= 8:
            break
    rows = pd.concat([_cohort(rng, facts, n) for n in range(facts["cohorts"])], ignore_index=True)
    rows = rows.merge(pd.DataFrame({"subject": range(facts["subjects"])}), how="cross")
    rows["student"] = pd.factorize(rows["student"])[0]
    rows["is_scored"] = rng.random(len(rows)) > 0.05
    return Layout(seed, rows, _model(rng, facts, rows["school"].nunique()), facts)


def _cohort(rng: np.random.Generator, facts: dict, cohort: int) -> pd.DataFrame:
    n_teachers, n_years, tracking = facts["teachers"], facts["years"], facts["tracking"]
    stay = min(3, n_years) if facts["short stays"] else n_years
    n_students = n_teachers * facts["class size"] * (n_years + stay - 1) // stay
    first = rng.integers(1 - stay, n_years, n_students)
    if stay == n_years:
        first = np.zeros(n_teachers * facts["class size"], int)
    n_schools, n = max(1, n_teachers // 5), len(first)
    ability, x, school = rng.normal(size=n), rng.normal(size=n), rng.integers(n_schools, size=n)
    years = []
    for stage in range(n_years):
        school = np.where(rng.random(n) < 0.05, rng.integers(n_schools, size=n), school)
        merit = tracking * ability + np.sqrt(1 - tracking**2) * rng.normal(size=n)
        year = pd.DataFrame({"school": school, "ability": ability, "x": x, "merit": merit})
        year = year[(first <= stage) & (stage < first + stay)]
        place = year.groupby("school")["merit"].rank(pct=True) - 1e-9
        room = (place * (n_teachers // n_schools)).astype(int)
        years.append(
            year.drop(columns="merit").assign(
                student=year.index * 10 + cohort,
                year=2015 + cohort + stage,
                grade=stage,
                teacher=(year["school"] * 100 + room) * 10 + stage,
            )
        )
    return pd.concat(years)


def _model(rng: np.random.Generator, facts: dict, n_schools: int) -> dict:
    residual = str(rng.choice(RESIDUALS)) if rng.random() < 0.5 else "unstructured"
    if facts["short stays"] and rng.random() < 0.5:
        residual = "toeplitz"
    options = {
        "persistence": str(rng.choice(list(PERSISTENCES), p=list(PERSISTENCES.values()))),
        "residual": "ar1" if residual == "growth" and facts["years"] < 3 else residual,
        "reml": bool(rng.random() < 0.2),
    }
    means = ["C(year)"]
    if facts["subjects"] > 1:
        options["subject"], means = "subject", [*means, "C(subject)"]
    if facts["cohorts"] > 1:
        options["grade"], means = "grade", [*means, "C(grade)"]
    if n_schools > 1 and rng.random() < 0.4:
        options["groups"] = {"school": str(rng.choice(["ZP", "ZP", "CP", "VP"]))}
    if rng.random() < 0.2:
        options |= {"slopes": "x", "formula": f"y ~ 0 + {':'.join(means)} + x"}
    return options
