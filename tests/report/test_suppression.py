"""A reader tries to solve for the figures that pages hide, from all the data in those pages.

The reader is given more than any page tells: the exact weights of each mean, and the exact sum of
each test's effects. A linear program then finds how far a hidden figure can range.
"""

import json
import re
from collections import defaultdict

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

from jaxvam.report import figures, people, suppression

pytestmark = pytest.mark.filterwarnings("ignore::jaxvam.FitWarning")
READERS = {
    "the board": {},
    "a principal": {"school": "7"},
    "every principal": {"each": "school"},
    "a superintendent": {"district": "South"},
    "a teacher": {"teacher": "T3"},
}


def rows_of(table, ids):
    columns = {key: values for key, values in table.items() if key != "labels"}
    for key, labels in (table["labels"] | {"owner": ids}).items():
        columns[key] = [labels[code] for code in columns[key]]
    return [
        row
        for row in pd.DataFrame(columns, dtype=object).to_dict("records")
        if row["estimate"] is not None
    ]


class Reader:
    """The unknowns are the effect of each class, and then each teacher's forecast."""

    def __init__(self, fit, region):
        keys = [
            "teacher",
            "year",
            "grade",
            *(["subject"] if "subject" in fit.teacher_effects else []),
        ]
        classes = fit.teacher_effects.query("years_since == 0 and n_scored > 0 and not baseline")
        self.classes = classes.astype(dict.fromkeys(keys, str)).reset_index(drop=True)
        self.points = (
            classes["estimate"] / classes.get("effect_size", classes["estimate"])
        ).to_numpy()
        places = region[["student", "year", "school", "district"]].drop_duplicates()
        links = fit.students().query("counted").merge(places).astype(dict.fromkeys(keys, str))
        self.links = links.merge(self.classes[keys].reset_index(names="class"))
        self.keys, self.facts, self.forecasts = keys, [], {}
        if fit.lasting_share is not None:
            self.forecasts = fit.forecast().set_index(["teacher", "subject"])["estimate"].to_dict()
        self.n = len(classes) + len(self.forecasts)
        self.truth = np.append(classes["estimate"], list(self.forecasts.values()))

    def mean(self, **labels):
        links = self.links[(self.links[list(labels)] == pd.Series(labels)).all(axis=1)]
        weights = (
            np.bincount(links["class"], links["share"], len(self.points)) / links["share"].sum()
        )
        return np.pad(weights / self.points * (weights @ self.points), (0, len(self.forecasts)))

    def forecast(self, teacher, subject):
        return np.append(0 * self.points, [key == (teacher, subject) for key in self.forecasts])

    def learn(self, weights, figure, step):
        assert abs(weights @ self.truth - figure) <= step / 2 + 1e-9  # the page is right
        self.facts.append((weights, figure - step / 2 - 1e-7, figure + step / 2 + 1e-7))

    def read(self, path):
        for text in re.findall(
            r'<script type="application/json"[^>]*>(.*?)</script>', path.read_text("utf-8")
        ):
            data = json.loads(text)
            step = 10.0 ** -data["decimals"]
            tables = defaultdict(list)
            for tier in data.get("tiers", ()):
                tables[tier["kind"]] += rows_of(tier["overall"], tier["ids"])
            if "tiers" in data:
                teachers = data["tiers"][0]["ids"]
                for name in ("byGrade", "byYear"):
                    tables["teacher"] += rows_of(data[name], teachers)
                for row in rows_of(data["forecast"], teachers) if "forecast" in data else ():
                    self.learn(self.forecast(row["owner"], row["subject"]), row["estimate"], step)
            else:  # the statistician's table
                names = data.pop("name")
                del data["decimals"]
                tables["teacher"] += rows_of(data | {"owner": range(len(names))}, names)
            for kind, rows in tables.items():
                for row in rows:
                    labels = {kind: row["owner"]} | {
                        key: row[key] for key in self.keys if key in row
                    }
                    self.learn(self.mean(**labels), row["estimate"], row.get("step") or step)

    def learn_the_sums(self):
        """Learn each test's sum if it is about 0, and always what the forecasts leave of it."""
        for _, test in self.classes.groupby(self.keys[1:]):
            weights = np.isin(np.arange(self.n), test.index).astype(float)
            if abs(weights @ self.truth) < 0.1 * test["estimate"].std():
                self.learn(weights.copy(), weights @ self.truth, 0)
            for row in test.itertuples() if self.forecasts else ():
                weights -= self.forecast(row.teacher, row.subject)
            self.learn(weights, weights @ self.truth, 0)

    def narrowest_range(self):
        """Return the least range left for a hidden figure, in deviations of the effects."""
        small = self.classes.query("n_scored < 10")
        assert set(small["teacher"]) >= {"T-few", "T3"}
        hidden = [*np.eye(self.n)[small.index], self.mean(teacher="T-few")]
        weights, low, high = map(np.array, zip(*self.facts, strict=True))
        limits = np.vstack([weights, -weights]), np.append(high, -low)
        ranges = []
        for figure in hidden:
            ends = [linprog(sign * figure, *limits, bounds=(-300, 300)).fun for sign in (1, -1)]
            deviation = np.std(self.classes["estimate"] / self.points)
            ranges.append(-sum(ends) / deviation / (figure[: len(self.points)] @ self.points))
        return min(ranges)


def narrowest_range(fit, region, request, folder):
    fit.report(folder / "pages", **request)
    reader = Reader(fit, region)
    for path in sorted((folder / "pages").glob("*.html")) or [folder / "pages"]:
        reader.read(path)
    reader.learn_the_sums()
    return reader.narrowest_range()


@pytest.fixture(autouse=True)
def no_plots(monkeypatch):
    """They take most of a report's time. The last test sees to what they are given."""
    monkeypatch.setattr(figures, "_image", lambda *_, **__: figures.Image("", ""))


@pytest.mark.parametrize("model", ["teachers_fit", "shared_fit"])
@pytest.mark.parametrize("reader", READERS)
def test_no_hidden_figure_can_be_solved_for(reader, model, region, request, tmp_path):
    assert narrowest_range(request.getfixturevalue(model), region, READERS[reader], tmp_path) > 1.5


@pytest.mark.parametrize(
    ("model", "reader", "rule", "nothing"),
    [
        ("teachers_fit", "a teacher", "gives_away", lambda _, pools: pools.points < 0),
        ("teachers_fit", "a principal", "rounding", lambda _, pools: 0 * pools.points),
        ("teachers_fit", "the board", "without_forecasts", lambda _: []),
        ("shared_fit", "the board", "_seal_covers", lambda *_: None),
    ],
)
def test_without_the_rules_the_reader_succeeds(
    model, reader, rule, nothing, region, request, tmp_path, monkeypatch
):
    monkeypatch.setattr(suppression.Suppression, "_seal_covers", lambda *_: None)  # they mask much
    monkeypatch.setattr(suppression.Suppression, rule, nothing)
    assert narrowest_range(request.getfixturevalue(model), region, READERS[reader], tmp_path) < 0.1


def test_little_else_is_hidden_and_a_teacher_keeps_their_own_rating(
    teachers_fit, shared_fit, tmp_path
):
    def hidden(fit, **request):
        fit.report(tmp_path / "page.html", **request)
        text = (tmp_path / "page.html").read_text("utf-8")
        data = json.loads(re.search(r'id="people">(.*?)</script>', text)[1])
        withheld = set()
        for tier in data["tiers"]:
            table = tier["overall"]
            for owner, reason in zip(table["owner"], table["reason"], strict=True):
                if table["labels"]["reason"][reason].startswith(people.GIVES_AWAY):
                    withheld.add(tier["ids"][owner])
        return withheld

    for fit in (teachers_fit, shared_fit):
        covers = hidden(fit) & set(fit.ratings()["teacher"])
        assert len(covers) == 2  # one in each grade, of some 30 teachers who are rated
        assert [hidden(fit, teacher=name) for name in covers] == [set(), set()]


def test_plots_leave_out_what_tables_do(teachers_fit, tmp_path, monkeypatch):
    drawn = []

    def note_rows(plot, *arguments, **_):
        if plot is figures.draw_in_rank_order:
            drawn.append(arguments[1])
        return figures.Image("", "")

    monkeypatch.setattr(figures, "_image", note_rows)
    teachers_fit.report(tmp_path / "page.html")
    teachers = set(pd.concat(drawn)["teacher"])
    assert "T2" in teachers and not teachers & {"T3", "T-few"}  # T3's large year would tell
