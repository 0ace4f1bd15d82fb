"""Laplace's approximation written out in full. It shares no code with jaxvam."""

import itertools

import numpy as np
import pandas as pd
from naive import named, symmetric
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal, norm

GRID, STEP = np.linspace(-7, 7, 71), 2e-3


def random_district(seed, years=(2019, 2020), n_students=16):
    """Two subjects and three grades, with shared teaching, repeaters and unknown outcomes."""
    rng, rows = np.random.default_rng(seed), []
    for student in range((len(years) + 2) * n_students):
        first, held_back = 4 - len(years) + student // n_students, student % 13 == 5
        grades = first + np.arange(len(years)) - held_back * (np.array(years) == years[-1])
        ability, passed = rng.normal(), rng.choice([0.0, 1.0, np.nan], p=[0.4, 0.45, 0.15])
        rows += [
            (
                student,
                year,
                grade,
                subject,
                ability + passed % 2 if passed >= 0 else ability,
                passed,
            )
            for year, grade in zip(years, grades, strict=True)
            for subject in ("math", "reading")
            if 3 <= grade <= 5
        ]
    data = pd.DataFrame(rows, columns=["student", "year", "grade", "subject", "y", "passed"])
    n, keys = len(data), data[["student", "year", "subject"]]
    first, share = rng.integers(2, size=n), np.where(rng.random(n) < 0.2, rng.random(n), 1.0)
    links = pd.concat(
        keys.assign(teacher=10 * data["grade"] + own, weight=weight)[weight > 0]
        for own, weight in ((first, share), (1 - first, 1 - share))
    )
    is_absent = rng.normal(size=n) + 0.6 * first + 0.4 * data["y"] < -0.2
    data["y"] = (data["y"] + 0.7 * first + rng.normal(size=n)).mask(is_absent)
    data["x"] = rng.normal(size=data["student"].max() + 1)[data["student"]]
    data["school"] = (data["student"] + (data["student"] % 7 == 0) * data["year"]) % 3
    return data.sample(frac=1, random_state=seed), links[rng.random(len(links)) > 0.05]


class NaiveEvents:
    """Parameters are looked up by their public names. An outcome has the covariate x."""

    def __init__(self, data, links, event, persistence, groups=(), slopes=None, baseline=None, **_):
        self.event, self.slope = event, slopes
        self.persistence = {"teacher": persistence, "baseline": persistence, **dict(groups)}
        self.data = data.assign(cohort=data["year"] - data["grade"])
        links = links.merge(self.data).assign(part="teacher")
        if baseline == "intake":
            links.loc[(links["grade"] == 3) | (links["year"] == 2019), "part"] = "baseline"
        of_groups = [self.data.assign(teacher=data[g], weight=1.0, part=g) for g in groups]
        self.links = pd.concat([links, *of_groups])
        keys = self.links[["part", "teacher", "year", "grade"]]
        self.units = sorted(set(keys.itertuples(index=False)))
        self.measures = list(itertools.product(("math", "reading"), (3, 4, 5)))
        self.scored = self.data.dropna(subset="y")

    def own_effects(self, part, grade):
        kinds = list(range(grade, 6 if self.persistence[part] == "GP" else grade + 1))
        if self.slope and part in ("teacher", "baseline"):
            kinds.append(self.slope)
        return [*itertools.product(("math", "reading"), kinds), (None, self.event)]

    def residual(self, p):
        """Grades 3 and 5, if no cohort has both, are independent given grade 4."""
        r = np.array(
            [[symmetric(p, "residual", a, b) for b in self.measures] for a in self.measures]
        )
        if not r[0, 2]:
            first, middle, last = [0, 3], [1, 4], [2, 5]
            r[np.ix_(first, last)] = r[np.ix_(first, middle)] @ np.linalg.solve(
                r[np.ix_(middle, middle)], r[np.ix_(middle, last)]
            )
            r[np.ix_(last, first)] = r[np.ix_(first, last)].T
        return r

    def prepare(self, p):
        """The effects are `root` times standard normals."""
        self.columns, roots = {}, []
        for unit in self.units:
            sides, tag = self.own_effects(unit.part, unit.grade), f"[{unit.grade}]"
            gamma = [[symmetric(p, unit.part, a, b, tag) for b in sides] for a in sides]
            values, vectors = np.linalg.eigh(gamma)
            roots.append(vectors * np.sqrt(values.clip(0)))
            self.columns |= {(*unit, side): len(self.columns) + n for n, side in enumerate(sides)}
        self.root = block_diag(*roots)

    def row(self, parts):
        found = np.zeros(len(self.root))
        for link, side, weight in parts:
            found[self.columns[link.part, link.teacher, link.year, link.grade, side]] += weight
        return found @ self.root

    def of_score(self, p, links, score):
        def parts(link):
            now, then = (link.subject, link.grade), (score.subject, score.grade)
            model, weight = self.persistence[link.part], link.weight
            if model != "GP" and now != then:
                name = "persistence" if link.part == "teacher" else f"{link.part} persistence"
                alpha = p.get(named(name, then, now, tag=f"[{link.grade}]"), 0.0)
                weight *= {"VP": alpha, "CP": 1, "ZP": 0}[model]
            yield link, then if model == "GP" else now, weight
            if self.slope and link.part in ("teacher", "baseline"):
                yield link, (link.subject, self.slope), weight * link.x

        reaching = (k for k in links if k.subject == score.subject and k.year <= score.year)
        return self.row(itertools.chain.from_iterable(map(parts, reaching)))

    def events(self, beta, rows, links):
        """Of one record: each event's sign, fixed part and row of Z."""
        side, first = (None, self.event), rows[0]
        if self.event == "attendance":
            for row in rows:
                own = [k for k in links if (k.year, k.subject) == (row.year, row.subject)]
                name = f"attendance[{row.subject}, grade {row.grade}, {row.year}]"
                if any(k.part != "school" for k in own) and name in beta:
                    yield (
                        1 - 2 * np.isnan(row.y),
                        beta[name],
                        self.row((k, side, k.weight) for k in own),
                    )
            return
        seen = pd.concat([self.scored, self.links]).query(f"student == {first.student}")
        if (
            first.passed >= 0
            and len(seen)
            and seen.sort_values("year")["cohort"].iloc[-1] == first.cohort
        ):
            largest = {
                (k.part, k.teacher, k.year): k for k in sorted(links, key=lambda k: k.weight)
            }
            year = min(self.data["year"].max(), first.cohort + 5)
            mean = (
                beta[f"outcome[grade {year - first.cohort} in {year}]"]
                + beta["outcome:x"] * first.x
            )
            yield (
                2 * first.passed - 1,
                mean,
                self.row((k, side, k.weight) for k in largest.values()),
            )

    def laplace(self, p, beta):
        """The log-likelihood; and each effect's estimate and its error, with β known."""
        self.prepare(p)
        r, size = self.residual(p), len(self.root)
        b = np.array([p.get(named(f"{self.event} slope", side), 0.0) for side in self.measures])
        tau = p.get("student(attendance, attendance)", 0.0)
        records = []
        for (student, cohort), own in self.data.groupby(["student", "cohort"]):
            links = self.links[
                (self.links["student"] == student) & (self.links["cohort"] == cohort)
            ]
            rows, links = list(own.itertuples()), list(links.itertuples())
            scores = [row for row in rows if not np.isnan(row.y)]
            seen = [self.measures.index((row.subject, row.grade)) for row in scores]
            means = [
                beta[f"C(subject)[{s.subject}]:C(grade)[{s.grade}]:C(year)[{s.year}]"]
                for s in scores
            ]
            left = np.array([row.y for row in scores]) - means
            z = np.reshape([self.of_score(p, links, row) for row in scores], (-1, size))
            block = r[np.ix_(seen, seen)]
            gain = np.linalg.solve(block, (r @ b)[seen])
            deviation = np.sqrt(max(0, tau + b @ r @ b - gain @ (r @ b)[seen]))
            found = list(self.events(beta, rows, links))
            sign, fixed, carried = (np.array([each[n] for each in found]) for n in range(3))
            carried = carried.reshape(-1, size) - gain @ z
            records.append((left, z, block, sign, fixed + gain @ left, carried, deviation))

        u = np.zeros(size)
        for _ in range(7):
            height, slope, h = -u @ u / 2, -u, np.eye(size)
            for left, z, block, sign, fixed, carried, deviation in records:
                if len(left):
                    height += multivariate_normal.logpdf(left - z @ u, cov=block)
                    slope = slope + z.T @ np.linalg.solve(block, left - z @ u)
                    h += z.T @ np.linalg.solve(block, z)
                if len(sign):
                    value, first, second = differences(sign, fixed + carried @ u, deviation)
                    height, slope = height + value, slope + first @ carried
                    h -= carried.T @ second @ carried
            u = u + np.linalg.solve(h, slope)
        errors = np.sqrt(np.diag(self.root @ np.linalg.solve(h, self.root.T)))
        effects = dict(zip(self.columns, zip(self.root @ u, errors, strict=True), strict=True))
        return height - np.linalg.slogdet(h)[1] / 2, effects


def differences(sign, means, deviation):
    """The events' log-probability, and its first and second differences."""

    def at(moves):
        points = (means + moves)[..., None] + deviation * GRID
        chances = norm.cdf(sign[:, None] * points).prod(-2)
        return np.log(np.average(chances, -1, norm.pdf(GRID)))

    one = STEP * np.eye(len(sign))
    along, across = one[:, None] + one, one[:, None] - one
    second = (at(along) + at(-along) - at(across) - at(-across)) / (4 * STEP**2)
    return at(0), (at(one) - at(-one)) / (2 * STEP), second
