"""The model as a textbook writes it, with V = ZGZ' + R in full. It shares no code with jaxvam."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.linalg import block_diag


def random_roster(seed, n_students=22, years=(2019, 2021, 2022), n_teachers=3):
    """Scores and links with every awkwardness: gaps, teams, unknown teachers, unscored rows."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        [(student, year) for student in range(n_students) for year in years],
        columns=["student", "year"],
    )
    n = len(data)
    data["x"], data["school"] = rng.normal(0.5, 1, n), rng.integers(2, size=n)
    first = rng.integers(n_teachers, size=n)
    share = np.where(rng.random(n) < 0.25, rng.uniform(0.2, 0.8, n), 1.0)
    keys = data[["student", "year"]]
    links = pd.concat(
        [
            keys.assign(teacher=first, weight=share),
            keys.assign(teacher=(first + 1) % n_teachers, weight=1 - share)[share < 1],
        ]
    )
    links = links[rng.random(len(links)) > 0.1]
    ability = rng.normal(size=n_students)[data["student"]]
    data["y"] = 10 + ability + 0.7 * first + 0.5 * data["x"] + rng.normal(size=n)
    data.loc[rng.random(n) < 0.15, "y"] = np.nan
    return data.sample(frac=1, random_state=seed % 2**32), links


@dataclass
class Naive:
    """Fixed effects are a mean per year and x. Parameters are looked up by their public names."""

    data: pd.DataFrame
    links: pd.DataFrame
    persistence: str = "GP"
    residual: str = "unstructured"
    reml: bool = False
    groups: dict = field(default_factory=dict)
    recurring: bool = False
    slopes: tuple = ()

    def __post_init__(self):
        self.years = sorted(self.data["year"].unique().tolist())
        self.rows = self.data.dropna(subset="y")
        self.y = self.rows["y"].to_numpy()
        self.x = self.covariates(self.rows)

    def covariates(self, rows):
        return np.column_stack([*(rows["year"] == year for year in self.years), rows["x"]])

    def residual_cov(self, p, xp):
        def entry(s, t):
            if self.residual == "unstructured":
                return p[f"residual({max(s, t)}, {min(s, t)})"]
            own = p[f"residual({s}, {s})"] * (s == t)
            if self.residual == "diagonal":
                return own
            if self.residual == "intercept":
                return own + p["student"]
            if self.residual == "growth":
                a, b = s - self.years[0], t - self.years[0]
                mixed = (a + b) * p["student(slope, intercept)"] + a * b * p[
                    "student(slope, slope)"
                ]
                return own + p["student(intercept, intercept)"] + mixed
            if s == t:
                return own
            lag = abs(s - t)
            rho = p[f"correlation({lag})" if self.residual == "toeplitz" else "correlation"]
            scale = (p[f"residual({s}, {s})"] * p[f"residual({t}, {t})"]) ** 0.5
            return scale * rho ** (lag if self.residual == "ar1" else 1)

        return xp.array([[entry(s, t) for t in self.years] for s in self.years])

    def terms(self, p, xp, rows):
        """For each Γ: grouping, year, unit IDs, effect labels, Γ and Z (rows, units, effects)."""
        for grouping, model in {"teacher": self.persistence, **self.groups}.items():
            is_teacher = grouping == "teacher"
            links = self.links if is_teacher else self.data.assign(weight=1.0)
            links = links[["student", "year", grouping, "weight"]]
            links = links.merge(self.data[["student", "year", "x"]])
            for year in [None] if is_teacher and self.recurring else self.years:
                own = links if year is None else links[links["year"] == year]
                yield grouping, year, *self._term(p, xp, rows, grouping, model, year, own)

    def _term(self, p, xp, rows, grouping, model, year, links):
        origin, tag = (0, "") if year is None else (year, f"[{year}]")
        reached = [t - g for g in links["year"].unique().tolist() for t in self.years if t >= g]
        lags = sorted(set(reached))
        kept = {"GP": lags, "rGP": lags[:2]}.get(model, lags[:1])
        slopes = list(self.slopes) if grouping == "teacher" else []
        labels = [origin + lag for lag in kept] + slopes
        order = range(len(labels))
        gamma = xp.array(
            [
                [p[f"{grouping}{tag}({labels[max(i, j)]}, {labels[min(i, j)]})"] for j in order]
                for i in order
            ]
        )
        name = "persistence" if grouping == "teacher" else f"{grouping} persistence"
        units = sorted(links[grouping].unique())
        by_lag = np.zeros((len(lags), len(rows), len(units), len(labels)))
        row_student, row_year = rows["student"].to_numpy(), rows["year"].to_numpy()
        for student, taught, unit, weight, x in links.itertuples(index=False):
            for row in np.flatnonzero((row_student == student) & (row_year >= taught)):
                step = lags.index(row_year[row] - taught)
                entry = by_lag[step, row, units.index(unit)]
                entry[min(step, len(kept) - 1)] += weight
                if slopes and (step == 0 or model not in ("GP", "rGP")):
                    entry[-1] += weight * x

        def alpha(lag):
            if lag and model == "VP":
                return p[f"{name}{tag}({origin + lag}, {origin})"]
            if lag and model == "decay":
                return p[name] ** lag
            return float(lag == 0 or model != "ZP")

        return units, labels, gamma, xp.tensordot(xp.array([alpha(lag) for lag in lags]), by_lag, 1)

    def covariance(self, p, xp=np, rows=None):
        rows = self.rows if rows is None else rows
        year = np.searchsorted(self.years, rows["year"])
        same = np.equal.outer(*[rows["student"].to_numpy()] * 2)
        v = same * self.residual_cov(p, xp)[np.ix_(year, year)]
        for *_, gamma, z in self.terms(p, xp, rows):
            v = v + (z @ gamma).reshape(len(z), -1) @ z.reshape(len(z), -1).T
        return v

    def loglik(self, p, beta=None, xp=np):
        """Analytic in `p`, so that a complex step gives its exact derivative."""
        v = self.covariance(p, xp)
        inverse = xp.linalg.inv(v)
        precision = self.x.T @ inverse @ self.x
        if beta is None:
            beta = xp.linalg.solve(precision, self.x.T @ inverse @ self.y)
        r, n = self.y - self.x @ beta, len(self.y) - self.reml * self.x.shape[1]

        def logdet(matrix):
            sign, size = xp.linalg.slogdet(matrix)
            return size + xp.log(sign)

        deviance = n * np.log(2 * np.pi) + logdet(v) + r @ inverse @ r
        return -0.5 * (deviance + (logdet(precision) if self.reml else 0))

    def predict(self, p, fixed, with_scores, own):
        """The best predictor of fixed·β + w and its errors, from Cov(w, y) and Cov(w)."""
        inverse = np.linalg.inv(self.covariance(p))
        beta_cov = np.linalg.inv(self.x.T @ inverse @ self.x)
        beta = beta_cov @ self.x.T @ inverse @ self.y
        gain = with_scores @ inverse
        gap = fixed - gain @ self.x
        estimate = fixed @ beta + gain @ (self.y - self.x @ beta)
        return estimate, own - gain @ with_scores.T + gap @ beta_cov @ gap.T

    def effects(self, p, wanted="teacher"):
        """A grouping's effects, indexed by (unit, year, label), and their error covariance."""
        index, with_scores, own = [], [], []
        for grouping, year, units, labels, gamma, z in self.terms(p, np, self.rows):
            if grouping == wanted:
                index += [(unit, year, label) for unit in units for label in labels]
                with_scores.append((z @ gamma).reshape(len(z), -1).T)
                own += [gamma] * len(units)
        no_fixed = np.zeros((len(index), self.x.shape[1]))
        estimate, covariance = self.predict(p, no_fixed, np.vstack(with_scores), block_diag(*own))
        return {key: n for n, key in enumerate(index)}, estimate, covariance
