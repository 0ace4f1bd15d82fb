"""Check that no sound data is refused or warned of, and time the checks.

    python bench/clean_data.py [--districts 200] [--reference FOLDER] [--timed-scores 2000000]

It reads generated districts for the ratings model and for the plain lagged one. With the folder of
reference data, it also reads STAR, SGPdata and the systems of its tools/make_k12.py.
"""

import argparse
import cProfile
import pstats
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from jaxvam.errors import DataError
from jaxvam.families.reading import read_roster
from jaxvam.options.reading import ReadOptions

PLAIN_LAGGED = {"subject": "subject", "grade": "grade", "school": "school", "prior": 2}
SGP = {"student": "ID", "year": "YEAR", "grade": "GRADE", "subject": "CONTENT_AREA"}
SGP |= {"score": "SCALE_SCORE", "school": "SCHOOL_NUMBER", "district": "DISTRICT_NUMBER"}
CHECKS = ("review", "_without_false_scores", "_checked", "with_twins_merged")  # functions' names


def district(seed: int, n_schools: int | None = None) -> pd.DataFrame:
    """Return a sound export of 1 to 40 unequal schools, with much that is odd but real.

    It may have a ceiling and a floor, tracked classes, a school or classes for the gifted, special
    classes, a school that opens and one that closes, a year without tests, a test on a new scale,
    and schools whose results change by up to 0.6 deviations in a year.
    """
    rng = np.random.default_rng(seed)
    n_schools = n_schools or int(np.exp(rng.uniform(0, np.log(41))))
    years = np.arange(2018, 2018 + rng.integers(3, 7))
    grades = np.arange(3, 3 + rng.integers(2, 7))
    sizes = np.exp(rng.uniform(np.log(12), np.log(130), n_schools))  # students in a grade
    intake = rng.normal(0, rng.uniform(0.1, 0.6), n_schools)
    is_open = np.ones((len(years), n_schools), bool)
    if n_schools > 2:
        is_open[: rng.integers(len(years)), 1] = False
        is_open[rng.integers(1, len(years) + 1) :, 2] = False
    has_magnet = n_schools > 3 and rng.random() < 0.4
    change = rng.normal(0, rng.uniform(0.03, 0.15), is_open.shape)
    change += (rng.random(is_open.shape) < 0.08) * rng.uniform(-0.6, 0.6, is_open.shape)
    error, tracking = rng.uniform(0.25, 0.5), rng.uniform(0, 3)
    teacher_sd, moving = rng.uniform(0.1, 0.3), rng.uniform(0.02, 0.25)
    has_special_classes = rng.random() < 0.5

    def schools_in(t: int, n: int) -> np.ndarray:
        return rng.choice(n_schools, n, p=sizes * is_open[t] / (sizes @ is_open[t]))

    parts = []
    n_ids = 0
    for first_grade in range(grades[0] - len(years) + 1, grades[-1] + 1):
        n = max(8, int(sizes.sum() * rng.uniform(0.8, 1.2)))
        student, school, ability = np.zeros(n, int), np.zeros(n, int), np.zeros((n, 2))
        is_new = np.ones(n, bool)
        for t, year in enumerate(years):
            if (grade := first_grade + t) not in grades:
                continue
            moves = is_new | (rng.random(n) < moving) | ~is_open[t, school]
            school[moves] = schools_in(t, moves.sum())
            student[is_new] = n_ids + np.arange(is_new.sum())
            n_ids += is_new.sum()
            own = rng.normal(0, 0.8, (n, 1)) + rng.normal(0, 0.4, (n, 2))
            ability[is_new] = (intake[school, None] + own)[is_new]
            ability = 0.96 * ability + rng.normal(0, 0.22, (n, 2))
            rank = ability.mean(1).argsort().argsort() / n
            if has_magnet:
                school[school == 3] = 0
                school[rank > 1 - min(0.1, sizes[3] / n)] = 3
            order = pd.Series(tracking * ability.mean(1) + rng.normal(size=n)).groupby(school)
            room = (order.rank(pct=True) * 0.999 * np.ceil(order.transform("size") / 26)).astype(
                int
            )
            room = np.where(has_special_classes & (rank < 0.04), 99, room)
            ability += change[t, school, None]
            ability += rng.normal(0, teacher_sd, (n_schools, 100, 2))[school, room]
            for k, subject in enumerate(["math", "reading"]):
                part = {"student": student.copy(), "year": year, "grade": grade, "subject": subject}
                part |= {"school": school + 10, "teacher": 1000 * (school + 1) + 100 * grade + room}
                parts.append(pd.DataFrame(part | {"y": ability[:, k] + rng.normal(0, error, n)}))
            is_new = rng.random(n) < moving / 2
    return _as_exported(pd.concat(parts, ignore_index=True), error, rng)


def _as_exported(data: pd.DataFrame, error: float, rng: np.random.Generator) -> pd.DataFrame:
    """Put the scores on a test's scale, between its ends, and lose some scores or a whole year."""
    years = np.unique(data["year"])
    z = data["y"].clip(-rng.uniform(1.6, 4), rng.uniform(1.0, 3.5))
    centre, spread = [(500, 50), (200, 15), (1500, 120)][rng.integers(3)]
    spread *= np.where((data["year"] >= rng.choice(years)) & (rng.random() < 0.2), 1.5, 1)
    y = (centre + spread * (z + 0.4 * data["grade"] * rng.integers(2))).round()
    is_tested = rng.random(len(data)) > rng.uniform(0, 0.12)
    data = data.assign(y=y.where(is_tested), csem=(spread * error * (1 + z**2 / 20)).round(1))
    data["student"] = data["student"].map("{:07}".format)
    if len(years) > 3 and data["grade"].nunique() > 2 and rng.random() < 0.3:
        is_untested = data["year"] == rng.choice(years[1:-1])
        data = (
            data[~is_untested] if rng.random() < 0.5 else data.assign(y=data["y"].mask(is_untested))
        )
    return data


def complaints(
    data: object, links: object = None, is_named: bool = False, **options: object
) -> list[str]:
    """Return the refusal or the warnings that reading this input draws."""
    try:
        return read_roster(data, links, ReadOptions(**options), not is_named).warnings
    except DataError as refusal:
        return [f"Refused: {refusal}"]


def district_complaints(seed: int) -> list[str]:
    data = district(seed)
    return complaints(data) + complaints(data, is_named=True, error="csem", **PLAIN_LAGGED)


def reference_complaints(folder: Path) -> Iterator[tuple[str, list[str]]]:
    """Yield the name of each public or outside data set, with its complaints."""
    star, sgp = folder / "data/star_math.csv", pd.read_csv(folder / "data/sgp_all.csv.gz")
    yield "STAR", complaints(star)
    yield "STAR, with prior=2", complaints(star, prior=2)
    yield "SGPdata's schools", complaints(sgp, **SGP)
    yield "SGPdata's districts", complaints(sgp, teacher=None, **SGP | {"school": None})
    staff = {"teacher": "INSTRUCTOR_NUMBER", "weight": "INSTRUCTOR_WEIGHT"}
    links = pd.read_csv(folder / "data/sgp_all_links.csv.gz")
    yield "SGPdata's teachers", complaints(sgp, links, **SGP, **staff)
    yield "SGPdata's teachers, jointly", complaints(sgp, links, True, **SGP, **staff)
    sys.path.insert(0, str(folder / "tools"))
    import make_k12

    system = make_k12.system()[0]
    yield "make_k12", complaints(system)
    yield "make_k12 without teachers", complaints(system.drop(columns="teacher"))
    yield "make_k12 with terms", complaints(make_k12.system(terms=True)[0])


def time_checks(n_scores: int) -> None:
    """Print the part of one reading of a large file that all the checks take."""
    one = district(5, n_schools=40)
    copies = [
        one.assign(
            student=f"{n:02}" + one["student"],
            school=one["school"] + 100 * n,
            teacher=one["teacher"] + 100_000 * n,
            district=n + 1,
        )
        for n in range(-(-n_scores // one["y"].count()))
    ]
    profile = cProfile.Profile()
    with tempfile.TemporaryDirectory() as folder:
        pd.concat(copies).to_csv(path := Path(folder) / "state.csv", index=False)
        del copies
        roster = profile.runcall(read_roster, path, None, ReadOptions(), True)
    seconds = pstats.Stats(profile).get_stats_profile().func_profiles
    whole = seconds["read_roster"].cumtime
    print(f"Reading {len(roster.observations):,} scores took {whole:.1f} s, of which")
    for name in CHECKS:
        print(f"  {name}: {seconds[name].cumtime / whole:.1%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--districts", type=int, default=200)
    parser.add_argument("--reference", type=Path)
    parser.add_argument("--timed-scores", type=int, default=0)
    args = parser.parse_args()
    results = [(f"district {n}", district_complaints(n)) for n in range(args.districts)]
    results += reference_complaints(args.reference) if args.reference else []
    for name, messages in results:
        for message in dict.fromkeys(messages):
            print(f"{name}: {message}")
    n_clean = sum(not messages for _, messages in results)
    print(f"{n_clean} of {len(results)} inputs drew no refusal and no warning.")
    if args.timed_scores:
        time_checks(args.timed_scores)


if __name__ == "__main__":
    main()
