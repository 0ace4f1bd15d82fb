"""Unshrunk effects, their corrected variance, and ranks, set against the truth of simulations.

docs/ranks.md has the figures. Name studies to run only those.
"""

import argparse
import sys
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from common import HERE, show

import jaxvam

sys.path.insert(0, str(HERE.parent / "tests"))
from school_system import school_system  # noqa: E402
from skewed_classes import skewed_classes  # noqa: E402

Case = tuple[str, jaxvam.Fit, pd.DataFrame, dict]  # its name, the fit, the truth, and what to rank
CHANCES = [0, 0.01, 0.05, 0.2, 0.5, 0.8, 1]


def joint(seeds: int) -> Iterator[Case]:
    """Data from the fitted model, with shared teaching."""
    for name, n_students, n_seeds in (("GP", 1500, 2 * seeds), ("GP, small", 250, 6 * seeds)):
        district = jaxvam.simulate("GP", n_students=n_students, shared=0.1)
        for drawn in map(district.redraw, range(n_seeds)):
            fit = jaxvam.fit(drawn.data, links=drawn.links, persistence="GP")
            yield name, fit, drawn.teacher_effects.query("year == effect_year"), {}


def systems(seeds: int) -> Iterator[Case]:
    """The ratings model, on data that no model of jaxvam's describes."""
    for name, per_grade, grades, n_seeds in (
        ("grades 3-5", 1152, range(3, 6), seeds),
        ("grades 3-5, small", 192, range(3, 6), 3 * seeds),
        ("grades 5-8, sections", 1152, range(5, 9), seeds),
    ):
        for seed in range(n_seeds):
            scores, truth = school_system(per_grade, grades=grades, seed=seed)
            scores = scores[scores["subject"].isin(["math", "reading"])]
            yield name, jaxvam.fit(scores), in_deviations(truth, scores), {"subjects": "math"}


def uneven(seeds: int) -> Iterator[Case]:
    """The ratings model, where effects are large and fade at another rate in each grade."""
    for seed in range(seeds // 2):
        drawn = jaxvam.simulate(
            "VP",
            n_years=4,
            grades=[3, 4, 5],
            subjects=["math", "reading"],
            lasting=0.6,
            intake=0.4,
            error=0.35,
            seed=seed,
        )
        truth = in_deviations(drawn.teacher_effects.query("year == effect_year"), drawn.data)
        yield "uneven fading", jaxvam.fit(drawn.data), truth, {"subjects": "math"}


def in_deviations(truth: pd.DataFrame, scores: pd.DataFrame) -> pd.DataFrame:
    """Add each true effect in deviations of its test, and put it in the latest test's points."""
    deviations = scores.groupby(["subject", "grade", "year"], as_index=False)["y"].std()
    deviations["latest"] = deviations.groupby(["subject", "grade"])["y"].transform("last")
    truth = truth.merge(deviations)
    size = truth["effect"] / truth["y"]
    return truth.assign(size=size, effect=size * truth["latest"])


def with_truth(fit: jaxvam.Fit, truth: pd.DataFrame) -> pd.DataFrame:
    """Return the unshrunk effects with their true values, which are centred within each test."""
    classes = fit.unshrunk().dropna()
    keys = list(classes.columns[:-2])
    classes = classes.merge(fit.ratings(by=keys)[[*keys, "fte"]]).merge(truth, on=keys)
    tests = classes.assign(total=classes["effect"] * classes["fte"]).groupby(keys[1:])
    means = tests["total"].transform("sum") / tests["fte"].transform("sum")
    return classes.assign(true=classes["effect"] - means)


def ranked(fit: jaxvam.Fit, classes: pd.DataFrame, selection: dict) -> pd.DataFrame:
    """Return the rankings with the true ranks, of effects that are pooled as the ratings are."""
    if "subjects" in selection:
        classes = classes[classes["subject"] == selection["subjects"]]
    totals = classes.assign(total=classes.get("size", classes["effect"]) * classes["fte"])
    totals = totals.groupby("teacher")[["total", "fte"]].sum()
    table = fit.rankings(**selection).dropna(subset="rank").set_index("teacher")
    true = (totals["total"] / totals["fte"])[table.index].rank(ascending=False)
    ratings = fit.ratings(**selection).set_index("teacher").loc[table.index]
    in_points = (classes["effect"] * classes["fte"]).groupby(classes["teacher"]).sum()
    in_points = (in_points / totals["fte"])[table.index]
    n_in_share = max(1, round(0.05 * len(table)))
    return table.assign(
        is_covered=true.between(table["lower"], table["upper"]).astype(float),
        is_rating_covered=in_points.between(ratings["lower"], ratings["upper"]),
        width=(table["upper"] - table["lower"] + 1) / len(table),
        is_bottom=true > len(table) - n_in_share,
        is_top=true <= n_in_share,
    )


def with_error(values: list[float]) -> str:
    return f"{np.mean(values):.3f} ± {np.std(values, ddof=1) / np.sqrt(len(values)):.3f}"


def judge(cases: Iterator[Case]) -> None:
    figures, chances = [], []
    for name, fit, truth, selection in cases:
        classes = with_truth(fit, truth)
        table = ranked(fit, classes, selection)
        corrected = fit.corrected_variance()
        keys = list(corrected.columns[:-4])
        sizes = corrected.merge(classes.groupby(keys, as_index=False)["fte"].sum())["fte"]
        true_variance = classes["fte"] @ classes["true"] ** 2
        misses = (classes["estimate"] - classes["true"]) / classes["std_error"]
        figures.append(
            {
                "data": name,
                "ranked": len(table),
                "ranks covered": table["is_covered"].mean(),
                "ratings covered": table["is_rating_covered"].mean(),
                "width": table["width"].mean(),
                "slope": classes["estimate"] @ classes["true"] / (classes["true"] ** 2).sum(),
                "unshrunk covered": (abs(misses) < 1.96).mean(),
                "uncorrected": sizes @ corrected["uncorrected"] / true_variance,
                "corrected": sizes @ corrected["variance"] / true_variance,
            }
        )
        for end in ("bottom", "top"):
            columns = {"data": name, "chance": table[f"p_{end}"], "happened": table[f"is_{end}"]}
            chances.append(pd.DataFrame(columns))
    by_data = pd.DataFrame(figures).groupby("data", sort=False)
    show("Means over the seeds", by_data.agg(with_error).assign(fits=by_data.size()).reset_index())
    rows = pd.concat(chances, ignore_index=True)
    bins = pd.cut(rows["chance"], CHANCES, include_lowest=True).rename("between")
    groups = rows.groupby(["data", bins], observed=True)
    show("Chances of the bottom or top 5%", groups.mean().assign(n=groups.size()).reset_index())


def skewed(seeds: int) -> None:
    """Skewed effects, and skewed noise that is larger in small classes, in the lagged model."""
    ratios = []
    for seed in range(20 * seeds):
        scores, links, true_variance = skewed_classes(seed)
        # The long tail now and then gives a score that looks like a slip.
        fit = jaxvam.fit(
            scores, links=links, persistence="ZP", prior=1, intervals="plug-in", accept="wild-score"
        )
        corrected = fit.corrected_variance().iloc[0]
        variances = {
            "uncorrected": corrected["uncorrected"],
            "less the mean squared error": corrected["uncorrected"] - mean_squared_error(fit),
            "the fit's own": fit.teacher_cov[2].iloc[0, 0],
            "corrected": corrected["variance"],
        }
        ratios.append(pd.Series(variances) / true_variance)
    table = pd.DataFrame(ratios).agg(with_error).rename("over the truth")
    show(f"Variances of skewed effects, in {len(ratios)} fits", table.reset_index())


def mean_squared_error(fit: jaxvam.Fit) -> float:
    classes = fit.unshrunk().merge(fit.ratings()[["teacher", "fte"]])
    return np.average(classes["std_error"] ** 2, weights=classes["fte"])


if __name__ == "__main__":
    studies = {
        "skewed": skewed,
        "joint": lambda seeds: judge(joint(seeds)),
        "uneven": lambda seeds: judge(uneven(seeds)),
        "systems": lambda seeds: judge(systems(seeds)),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(studies)}")
    parser.add_argument("--seeds", type=int, default=20, help="a cheap study takes a multiple")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", jaxvam.FitWarning)
    for study in arguments.studies or studies:
        studies[study](arguments.seeds)
