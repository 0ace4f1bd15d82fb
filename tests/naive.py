"""The model as a textbook writes it, with V = ZGZ' + R in full. It shares no code with jaxvam."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

WITH_LATER_EFFECTS = ("GP", "rGP", "ar1")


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


def random_district(seed, n_students=11):
    """The same, in three subjects and grades 3 to 6, with a year left out and repeaters.

    Science is tested in grade 5 alone. Up to grade 4 a teacher has math and reading, and in
    grade 5 one has reading and science.
    """
    rng, rows = np.random.default_rng(seed), []
    for student in range(7 * n_students):
        start, held_back = 2013 + student % 7, rng.random() < 0.1
        for year in (2019, 2021, 2022):
            grade = year - start - (held_back and year == 2022)
            subjects = ["math", "reading", "science"][: 3 if grade in (4, 5) else 2]
            rows += [
                (student, year, grade, s, rng.integers(2)) for s in subjects if 3 <= grade <= 6
            ]
    data = pd.DataFrame(rows, columns=["student", "year", "grade", "subject", "school"])
    n = len(data)
    staff = {3: "aa-", 4: "aab", 5: "abb", 6: "ab-"}
    kind = [
        staff[g]["mrs".index(s[0])] for g, s in zip(data["grade"], data["subject"], strict=True)
    ]
    first, share = rng.integers(2, size=n), np.where(rng.random(n) < 0.2, rng.random(n), 1.0)
    keys = data[["student", "year", "subject"]]
    links = pd.concat(
        keys.assign(teacher=np.char.add(kind, own.astype(str)), weight=weight)[weight > 0]
        for own, weight in ((first, share), (1 - first, 1 - share))
    )
    data["x"], ability = rng.normal(0.5, 1, n), rng.normal(size=7 * n_students)[data["student"]]
    data["y"] = data["grade"] + ability + 0.7 * first + 0.5 * data["x"] + rng.normal(size=n)
    untested = (data["subject"] == "science") & (data["grade"] != 5)
    data.loc[untested | (rng.random(n) < 0.1), "y"] = np.nan
    return data.sample(frac=1, random_state=seed), links[rng.random(len(links)) > 0.1]


def named(component, *sides, tag=""):
    """A parameter's public name. A side is a subject and a label, and either may be None."""
    spelt = (" ".join(str(part) for part in side if part is not None) for side in sides)
    place = ", ".join(filter(None, spelt))
    return f"{component}{tag}" + (f"({place})" if place else "")


def symmetric(p, component, first, second, tag=""):
    """Zero for what is no parameter: it must then not matter."""
    other = p.get(named(component, second, first, tag=tag), 0.0)
    return p.get(named(component, first, second, tag=tag), other)


def autoregressive(given, labels, times, rates, xp):
    """Γ from its diagonal, and its entries among the slopes and each subject's first effect."""

    def first(subject, at):
        return labels.index((subject, times[subject][0] if at in times[subject] else at))

    def left(subject, at, since=None):
        since = times[subject][0] if since is None else since
        return rates[subject] ** (at - since) if at in times[subject] and at > since else 1.0

    def new_part(subject, at):
        before = times[subject][times[subject].index(at) - 1]
        return (1 - left(subject, at, before) ** 2) ** 0.5

    def entry(i, j):
        (a, s), (b, t) = labels[i], labels[j]
        sizes = (given[i, i] * given[j, j]) ** 0.5
        if a == b and s in times[a] and t in times[a]:
            return sizes * left(a, max(s, t), min(s, t))
        k, m = first(a, s), first(b, t)
        shared = left(a, s) * left(b, t)
        if s in times[a] and t in times[b]:
            for at in (at for at in times[a][1:] if at in times[b][1:] and at <= min(s, t)):
                shared += left(a, s, at) * new_part(a, at) * left(b, t, at) * new_part(b, at)
        return sizes * shared * given[k, m] / (given[k, k] * given[m, m]) ** 0.5

    return xp.array([[entry(i, j) for j in range(len(labels))] for i in range(len(labels))])


@dataclass
class Naive:
    """Fixed effects are a mean per test and x. Parameters are looked up by their public names."""

    data: pd.DataFrame
    links: pd.DataFrame
    persistence: str = "GP"
    residual: str = "unstructured"
    reml: bool = False
    groups: dict = field(default_factory=dict)
    recurring: bool = False
    slopes: tuple = ()
    subject: str | None = None
    grade: str | None = None
    across_subjects: str = "correlated"
    lasting: bool = False
    baseline: str = "auto"
    error: str | None = None
    precision: str | None = None

    def __post_init__(self):
        data = self.data
        stage = data[self.grade or "year"]
        self.data = data.assign(
            stage=stage,
            cohort=data["year"] - stage,
            topic=pd.Series(data[self.subject] if self.subject else "", data.index),
        )
        self.rows = self.data.dropna(subset="y")
        self.years = sorted(self.data["year"].unique().tolist())
        self.measures = sorted(set(zip(self.rows["topic"], self.rows["stage"], strict=True)))
        self.tests = sorted(set(self.rows[["topic", "stage", "year"]].itertuples(index=False)))
        self.y = self.rows["y"].to_numpy()
        self.x = self.covariates(self.rows)

    def are_baseline(self, links, pools_years=False):
        """For links with their students' stage and topic."""
        first = links["student"].map(self.rows.groupby("student")["year"].min())
        is_new = ~(first < links["year"]) * 1.0
        scored = self.rows.set_index(["student", "year", "topic"]).index
        is_scored = links.set_index(["student", "year", "topic"]).index.isin(scored)
        keys = [links[key] for key in ["unit", "topic", "year", "stage"][: 2 if pools_years else 4]]
        of_scored, of_all = (
            each.groupby(keys).transform("mean") for each in (is_new.where(is_scored), is_new)
        )
        return of_scored.fillna(of_all) > 0.5

    def covariates(self, rows):
        tests = (
            (rows[["topic", "stage", "year"]] == list(test)).all(axis=1) for test in self.tests
        )
        return np.column_stack([*tests, rows["x"]])

    def residual_cov(self, p, xp):
        def entry(first, second):
            (a, s), (b, t) = sides = [(topic or None, stage) for topic, stage in (first, second)]
            if self.residual == "unstructured":
                return symmetric(p, "residual", *sides)
            variances = [symmetric(p, "residual", side, side) for side in sides]
            own = variances[0] * (first == second)
            if self.residual == "diagonal":
                return own
            if self.residual == "intercept":
                return own + symmetric(p, "student", (a, None), (b, None))
            if self.residual == "growth":
                origin = min(stage for _, stage in self.measures)
                return own + sum(
                    u * v * symmetric(p, "student", (a, one), (b, other))
                    for one, u in (("intercept", 1), ("slope", s - origin))
                    for other, v in (("intercept", 1), ("slope", t - origin))
                )
            if first == second:
                return own
            (b, a), lag = (None, None) if a is None else sorted([a, b]), abs(s - t)

            def rho(label):
                return p.get(named("correlation", (a, label), (b, None)), 0.0)

            if self.residual == "ar1":
                correlation = (1 if a == b else rho(0)) * p["correlation"] ** lag
            else:
                correlation = rho(None if lag and self.residual == "compound" else lag)
            return (variances[0] * variances[1]) ** 0.5 * correlation

        return xp.array([[entry(s, t) for t in self.measures] for s in self.measures])

    def terms(self, p, xp, rows):
        """For each Γ: grouping, stage, units, effect labels, Γ and Z (rows, units, effects)."""
        keys = ["student", "year", "subject"][: 3 if self.subject else 2]
        for grouping, model in {"teacher": self.persistence, **self.groups}.items():
            is_teacher = grouping == "teacher"
            links = self.links if is_teacher else self.data.assign(weight=1.0)
            links = links[[*keys, grouping, "weight"]].rename(columns={grouping: "unit"})
            links = links.merge(self.data[[*keys, "x", "stage", "cohort", "topic"]])
            recurs = is_teacher and self.recurring
            is_apart = is_teacher and self.baseline in ("intake", "auto" if self.lasting else "")
            apart = self.are_baseline(links) & is_apart
            by_teacher = links[~apart].copy()
            if self.grade and not recurs:
                links["unit"] = list(zip(links["unit"], links["year"], strict=True))
            for title, some in ((grouping, links[~apart]), ("baseline", links[apart])):
                for stage, own in some.groupby((lambda _: 0) if recurs else "stage"):
                    stage = None if recurs else stage
                    term = self._term(p, xp, rows, title, model, stage, own)
                    if term[1]:
                        yield title, stage, *term
            if is_teacher and self.lasting:
                yield "lasting", None, *self._lasting(p, xp, rows, model, by_teacher)

    def _lasting(self, p, xp, rows, model, links):
        """Under GP, rGP and ar1, a recurring teacher. Else one who persists by each stage's α."""
        if model in WITH_LATER_EFFECTS:
            return self._term(p, xp, rows, "lasting", model, None, links)
        units, topics = sorted(set(links["unit"])), sorted(set(links["topic"]))
        labels, z = [(topic or None, 0) for topic in topics], 0
        for stage, own in links.groupby("stage"):
            theirs, effects, _, part = self._term(p, xp, rows, "teacher", model, stage, own)
            current = [(topic, stage) if self.subject else stage for topic in topics]
            same_unit = np.equal.outer(theirs, units)
            same_effect = np.array([[effect == each for each in current] for effect in effects])
            z = z + xp.einsum("rue,uv,ef->rvf", part, same_unit, same_effect, optimize=True)
        gamma = xp.array([[symmetric(p, "lasting", a, b) for b in labels] for a in labels])
        return units, [label if self.subject else 0 for label in labels], gamma, z

    def _contacts(self, links, rows):
        """Each link with each row that it reaches: of its record and subject, and no earlier."""
        rows = rows[["student", "cohort", "topic", "stage"]].assign(row=np.arange(len(rows)))
        both = links.merge(rows, on=["student", "cohort", "topic"], suffixes=("", "_scored"))
        return both.assign(lag=both["stage_scored"] - both["stage"]).query("lag >= 0")

    def _term(self, p, xp, rows, grouping, model, stage, links):
        origin, tag = (0, "") if stage is None else (stage, f"[{stage}]")
        shown = self._contacts(links, self.rows).groupby("topic")["lag"].unique()
        if not (self.subject or self.grade):
            shown = {"": [t - g for g in set(links["year"]) for t in self.years if t >= g]}
        slopes = list(self.slopes) if grouping in ("teacher", "baseline") else []
        own_lags, labels = {}, []
        for topic, found in shown.items():
            lags = sorted(set(np.array(found).tolist()))
            now, later = [0] * (0 in lags), [lag for lag in lags if lag]
            kept = {"GP": lags, "ar1": lags, "rGP": now + later[:1], "CP": [0], "ZP": now}
            kept = kept.get(model, lags[:1])
            own_lags[topic] = lags, kept
            labels += [(topic or None, origin + lag) for lag in kept]
            if now or model in ("VP", "CP", "decay"):
                labels += [(topic or None, slope) for slope in slopes]
        gamma = xp.array([[symmetric(p, grouping, a, b, tag) for b in labels] for a in labels])

        name = "persistence" if grouping == "teacher" else f"{grouping} persistence"
        if model == "ar1":
            times = {t or None: [origin + lag for lag in lags] for t, (lags, _) in own_lags.items()}
            rates = {t: p.get(named(name.replace("lasting ", ""), (t, None)), 0.0) for t in times}
            gamma = autoregressive(gamma, labels, times, rates, xp)
        units, parts = sorted(set(links["unit"])), {}
        for link in self._contacts(links, rows).itertuples():
            lags, kept = own_lags.get(link.topic, ([], []))
            if link.lag not in lags or (link.lag and model == "ZP"):
                continue
            subject = link.topic or None
            z = parts.setdefault(
                (subject, link.lag, kept[0]), np.zeros((len(rows), len(units), len(labels)))
            )
            entry = z[link.row, units.index(link.unit)]
            effect = max(lag for lag in kept if lag <= link.lag)
            entry[labels.index((subject, origin + effect))] += link.weight
            if slopes and (link.lag == 0 or model not in WITH_LATER_EFFECTS):
                entry[labels.index((subject, slopes[0]))] += link.weight * link.x

        def alpha(subject, lag, first):
            if lag > first and model == "VP":
                return p[named(name, (subject, origin + lag), (subject, origin + first), tag=tag)]
            return (
                p[named(name, (subject, None))] ** (lag - first)
                if lag > first and model == "decay"
                else 1.0
            )

        z = np.zeros((len(rows), len(units), len(labels)))
        for key, part in parts.items():
            z = z + alpha(*key) * part
        return units, [label if self.subject else label[1] for label in labels], gamma, z

    def covariance(self, p, xp=np, rows=None):
        rows = self.rows if rows is None else rows
        measure = [self.measures.index(m) for m in zip(rows["topic"], rows["stage"], strict=True)]
        same = np.prod(
            [np.equal.outer(*[rows[key].to_numpy()] * 2) for key in ("student", "cohort")], 0
        )
        v = same * self.residual_cov(p, xp)[np.ix_(measure, measure)]
        if self.precision:
            weights = rows[self.precision].to_numpy()
            of_students = 0
            if self.residual in ("intercept", "growth"):
                shared = {name: value for name, value in p.items() if name.startswith("student")}
                of_students = same * self.residual_cov(shared, xp)[np.ix_(measure, measure)]
            v = of_students + (v - of_students) / np.sqrt(np.outer(weights, weights))
        v = v + (np.diag(rows[self.error] ** 2) if self.error else 0)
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
        """A grouping's effects, indexed by (unit, stage, label), and their error covariance."""
        index, is_new, with_scores, own = [], [], [], []
        for grouping, stage, units, labels, gamma, z in self.terms(p, np, self.rows):
            if grouping == wanted or (wanted == "teacher" and grouping in ("lasting", "baseline")):
                index += [(unit, stage, label) for unit in units for label in labels]
                is_new += [grouping == "baseline"] * len(units) * len(labels)
                with_scores.append((z @ gamma).reshape(len(z), -1).T)
                own += [gamma] * len(units)
        no_fixed = np.zeros((len(index), self.x.shape[1]))
        estimate, covariance = self.predict(p, no_fixed, np.vstack(with_scores), block_diag(*own))
        place, sums = {key: n for n, key in enumerate(index)}, np.eye(len(index))
        if self.lasting and wanted == "teacher":  # a year's effect includes the lasting one
            for (unit, stage, label), n in place.items():
                subject, at = label if self.subject else (None, label)
                if stage is not None and at not in self.slopes and not is_new[n]:
                    lag = min(at - stage, 1) if self.persistence == "rGP" else at - stage
                    key = (
                        unit[0] if self.grade else unit,
                        None,
                        (subject, lag) if self.subject else lag,
                    )
                    if key in place:
                        sums[n, place[key]] = 1
        return place, sums @ estimate, sums @ covariance @ sums.T

    def ratings(self, p, by, kept=None):
        """Estimates, errors and counts, from the links of scored students that `kept` accepts."""
        place, estimate, covariance = self.effects(p)
        scored = self.links.merge(self.rows.drop(columns="teacher", errors="ignore"))
        if self.baseline != "teacher":
            scored = scored[
                ~self.are_baseline(scored.assign(unit=scored["teacher"]), self.recurring)
            ]
        scored, rows = scored if kept is None else scored.query(kept), []
        for key, links in scored.groupby(by):
            weights = np.zeros(len(estimate))
            for link in links.itertuples():
                unit = (link.teacher, link.year) if self.grade else link.teacher
                unit, stage = (link.teacher, None) if self.recurring else (unit, link.stage)
                label = (link.topic, stage or 0) if self.subject else stage or 0
                weights[place[unit, stage, label]] += link.weight / links["weight"].sum()
            counts = links["student"].nunique(), links["weight"].sum(), links["year"].nunique()
            rows.append(
                [*key, weights @ estimate, (weights @ covariance @ weights) ** 0.5, *counts]
            )
        return pd.DataFrame(
            rows, columns=[*by, "estimate", "std_error", "n_students", "fte", "n_years"]
        )
