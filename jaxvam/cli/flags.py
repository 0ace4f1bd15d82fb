"""The commands and their flags, as tables.

To offer a new keyword of `jaxvam.fit`, add one `Flag` to a section here. It is then a flag, a key
of the settings file, and a line of `--help`, and its value reaches the option of the same name.
"""

import argparse
from typing import Any, NamedTuple

from jaxvam.options import fitting, rating, reading

PAPER_MODELS = ("GP", "rGP", "VP", "CP", "ZP")
SINGULARS = {"groups": "group", "slopes": "slope"}  # such a flag is repeated for each value

REPEATED: dict[str, Any] = {"action": "append"}
LIST: dict[str, Any] = {"action": "extend", "nargs": "+"}
YES_OR_NO: dict[str, Any] = {"action": argparse.BooleanOptionalAction}


def flag_of(keyword: str) -> str:
    """Return the flag for a keyword of Python, such as "--max-iter" for "max_iter"."""
    return "--" + SINGULARS.get(keyword, keyword).replace("_", "-")


class Flag:
    """One flag of a command.

    Args:
        keyword: its name in Python.
        value: the choices, or the word that stands for its value in `--help`. "N" is a whole
            number, "X" is any number, and a flag with None takes no value.
        purpose: its line in `--help`.
        **parsing: further arguments of argparse's `add_argument`.
    """

    def __init__(
        self, keyword: str, value: str | tuple[str, ...] | None, purpose: str, **parsing: Any
    ) -> None:
        self.keyword = keyword
        self.name = flag_of(keyword)
        self.value = value
        self.purpose = purpose
        self.parsing = parsing


class Command(NamedTuple):
    """One command: its operands with their purposes, and its flags under their headings."""

    purpose: str
    operands: dict[str, str]
    sections: dict[str, list[Flag]]
    required: tuple[str, ...] = ()  # the keywords of the flags that must be given

    @property
    def flags(self) -> list[Flag]:
        return [flag for section in self.sections.values() for flag in section]


def _lasting(word: str) -> bool | str:
    return {"yes": True, "no": False, "False": False}.get(word, word)  # the last is from TOML


LASTING: dict[str, Any] = {"nargs": "?", "const": True, "type": _lasting}

DATA = [
    Flag("student", "COL", "the column of students, or several with commas"),
    Flag("teacher", "COL", "the column of teachers, or several with commas"),
    Flag("year", "COL", "the column of years"),
    Flag("score", "COL", "the column of scores"),
    Flag("no_score", None, "fit an --outcome alone"),
    Flag("subject", "COL", "the column of subjects, if there are several"),
    Flag("grade", "COL", "the column of grades, if there are several cohorts"),
    Flag("school", "COL", "the column of schools"),
    Flag("district", "COL", "the column of districts"),
    Flag("section", "COL", "the column of class sections"),
    Flag("term", "COL", "the column of terms, such as fall, winter and spring"),
    Flag("where", "COL=VALUE", "keep only such rows: TERM=Spring, or 'RATE>=0.9'", **REPEATED),
    Flag("compare_by", "COL", "a column, such as poverty, to check ratings against", **REPEATED),
    Flag("standardize", reading.STANDARDS, "rescale the scores in each subject, grade and year"),
    Flag("links", "FILE", "a table of student, year, teacher and weight, for shared teaching"),
    Flag("weight", "COL", "the column of teachers' shares, in the links or else in FILE"),
    Flag("scale_shares", None, "scale down a student's shares where they exceed 1"),
    Flag("year_order", "A,B,C", "the years, earliest first"),
    Flag("year_spacing", "0,0.5,1", "the time of each year, or the word even"),
    Flag("duplicates", reading.DUPLICATES, "what to do with two scores of a student and year"),
    Flag("missing_scores", "CODES", "codes that mean no score: 998,999 or math=0", **REPEATED),
    Flag("accept", "CODE", "overrule this refusal, once you have looked into it", **REPEATED),
    Flag("encoding", "NAME", "the encoding of a text file, such as cp1250"),
    Flag("decimal", "MARK", "the decimal mark, a point or a comma"),
    Flag("sheet", "SHEET", "the sheet of a workbook: its name, or its position from 0"),
]
PERSISTENCE = Flag("persistence", fitting.PERSISTENCES, "a model in place of the ratings model")
COMPARED = Flag("persistence", "MODEL", f"two or more (default: {' '.join(PAPER_MODELS)})", **LIST)
SIMULATED = Flag("persistence", fitting.PERSISTENCES, "the model to simulate (default: GP)")
MODEL = [
    Flag("residual", fitting.RESIDUALS, "the covariance of a student's scores"),
    Flag("across_subjects", fitting.ACROSS_SUBJECTS, "how a teacher's subjects are related"),
    Flag("formula", "FORMULA", "the fixed effects, run as code (default: a mean for each test)"),
    Flag("groups", "COL:MODEL", "a further grouping and its model, as school:ZP", **REPEATED),
    Flag("slopes", "COL", "a covariate that a teacher's effect may vary with", **REPEATED),
    Flag("recurring", None, "take an ID in several years as one teacher, with one effect"),
    Flag("lasting", "drift|no", "let a part of a teacher's effect stay, or drift", **LASTING),
    Flag("school_part", None, "let a school's teachers share a part of their effect", **YES_OR_NO),
    Flag("baseline", fitting.BASELINES, "who gets the credit for a first score"),
    Flag("prior", "N", "how many years of earlier scores a score is set against"),
    Flag("predictors", "SUBJECT=A,B", "the earlier subjects that predict a subject", **REPEATED),
    Flag("rate", "SUBJECT", "the subjects to rate; any other only predicts", **LIST),
    Flag("needs_prior", reading.NEEDS_PRIOR, "which earlier scores a score needs, to count"),
    Flag("context", reading.CONTEXTS, "whose mean earlier score is controlled for"),
    Flag("within_teachers", None, "take the covariates' slopes from within teachers"),
    Flag("error", "COL", "the column of standard errors of measurement"),
    Flag("reliability", "R", "the tests' reliability: 0.9, or math=0.9,reading=0.85"),
    Flag("precision", "COL", "the column of precision weights, such as numbers of trials"),
    Flag("outcome", "COL", "a column with a yes or no, or a number, for each student"),
    Flag("outcome_formula", "TERMS", "the outcome's covariates, as in 'poor + age'"),
    Flag("missing", reading.MISSING, "what missing a test may be related to"),
    Flag("reml", None, "use restricted maximum likelihood"),
]
SEARCH = [
    Flag("method", fitting.METHODS, "how to find the maximum; em is the paper's plain EM"),
    Flag("solver", fitting.SOLVERS, "how to solve the equations; cg is for large data"),
    Flag("device", fitting.DEVICES, "where to compute"),
    Flag("tol", "X", "the relative change in log-likelihood to stop at"),
    Flag("max_iter", "N", "the most iterations from each start"),
    Flag("n_starts", "N", "how many starting points to try"),
    Flag("probes", "N", "how many random vectors cg uses; by default, it chooses"),
    Flag("seed", "N", "the seed of all that is random"),
]
NO_CACHE = Flag("no_cache", None, "use no compilation cache")
RUNNING = [Flag("progress", None, "show progress (default: on a terminal)", **YES_OR_NO), NO_CACHE]
RESUMING = [
    Flag("start", "SAVED", "start from a saved fit (fit.jaxvam)"),
    Flag("checkpoint", "FILE", "save each iteration in this file, and resume from it"),
]
MACHINES = [
    Flag("distributed", None, "find the other processes through Slurm or Open MPI"),
    Flag("coordinator", "HOST:PORT", "the address of process 0, if there is no scheduler"),
    Flag("num_processes", "N", "how many processes there are"),
    Flag("process_id", "N", "which process this is, counted from 0"),
    Flag("join_seconds", "N", "how long to wait for all to start (default: 40)"),
]
OUT_FOLDER = Flag("out", "DIR", "write the results to this folder")
OUT_TABLE = Flag("out", "FILE", "write the table as CSV")
RESULTS = [
    OUT_FOLDER,
    Flag("intervals", fitting.INTERVALS, "how intervals allow for uncertain variances"),
    Flag("standard_errors", None, "give the standard errors of the variance parameters too"),
    Flag("no_report", None, "do not write report.html"),
]
CUTS = Flag("cuts", "A,B", "where the index is cut into levels (default: -2,-1,1,2)")
RULES = [
    CUTS,
    Flag("weights", "A=W,B=W", "weigh years and subjects: last=3,last-1=2 or math=2", **REPEATED),
    Flag("min_effect", "X", "the effect size that the top and bottom levels need, such as 0.4"),
]
LEVELS = [*RULES, Flag("min_students", "N", "give no figures for fewer students (default: 0)")]
PAGES = [
    *RULES,
    Flag("min_students", "N", f"hide figures of fewer students (default: {rating.SHOWN_STUDENTS})"),
    Flag("title", "TEXT", "the title of the pages"),
    Flag("names", "FILE", "a table of teachers' or schools' IDs and names", **REPEATED),
]
SELECTION = [
    Flag("years", "YEAR", f"only these years, or the word {rating.LAST}", **LIST),
    Flag("subjects", "SUBJECT", "only these subjects", **LIST),
    Flag("grades", "GRADE", "only these grades", **LIST),
]
BOOTSTRAP = Flag("bootstrap", "N", "test each nested pair with this many simulated data sets")
RATED_BY = Flag(
    "by", "KEY", "teacher, school, district, subject, grade, year, a group or a slope", **LIST
)
CHECKED_BY = Flag("by", "COL", "only this one of the fit's --compare-by columns", **REPEATED)
ONE_TEACHER = Flag("teacher", "ID", "only this teacher")
ONE_SCHOOL = Flag("school", "ID", "in place of --teacher, if the fit has no teachers")
REPORT = [
    Flag("out", "FILE", "the page to write; with --each, a folder"),
    Flag("district", "ID", "only this district"),
    Flag("school", "ID", "only this school"),
    ONE_TEACHER,
    Flag("each", rating.EACH, "write a page for each district, school or teacher"),
    Flag("students", None, "list the students on a teacher's page (private)"),
]
APPEAL = [
    Flag("teacher", "ID", "the teacher who appeals"),
    ONE_SCHOOL,
    Flag("without", "STUDENT", "the IDs of the students to take out", **LIST),
    NO_CACHE,
]
PROJECTION = [
    Flag("cut", "SCORE", "give the chance of reaching 450, math=450 or math:4=450", **LIST),
    Flag("formula", "FORMULA", "the fit's formula, if it is code: a saved one is never run"),
]

FILE = {"file": "a table with a row for each student, year and subject"}
SAVED = {"saved": "a saved fit (fit.jaxvam), or its folder"}
FITTING = {"data": DATA, "model": [PERSISTENCE, *MODEL], "search": SEARCH}
COMMANDS = {
    "fit": Command(
        "fit a model to a file of scores",
        FILE,
        {"results": RESULTS + PAGES, **FITTING, "running": RUNNING + RESUMING + MACHINES},
    ),
    "check": Command("show how a file is read, and what a fit would take", FILE, FITTING),
    "compare": Command(
        "fit several persistence models and compare them",
        FILE,
        FITTING | {"model": [COMPARED, *MODEL], "running": [OUT_FOLDER, BOOTSTRAP, *RUNNING]},
    ),
    "demo": Command(
        "fit a model to simulated data",
        {},
        {"results": [*RESULTS, *PAGES], "model": [SIMULATED], "search": SEARCH, "running": RUNNING},
    ),
    "ratings": Command(
        "give a saved fit's ratings, of teachers, schools, districts or other groups",
        SAVED,
        {"ratings": [OUT_TABLE, RATED_BY, *SELECTION, *LEVELS]},
    ),
    "report": Command(
        "write a saved fit's report, or pages for districts, schools or teachers",
        SAVED,
        {"pages": [*REPORT, *SELECTION, *PAGES]},
        required=("out",),
    ),
    "validate": Command(
        "check that a saved fit's ratings are fair, and that they predict",
        SAVED,
        {"checks": [OUT_TABLE, CHECKED_BY]},
    ),
    "students": Command(
        "list who counted, and what was expected of them (private)",
        SAVED,
        {"students": [OUT_TABLE, ONE_TEACHER, ONE_SCHOOL, *SELECTION]},
    ),
    "steps": Command(
        "show the steps from the students' mean score to each rating",
        SAVED,
        {"steps": [OUT_TABLE, ONE_TEACHER, ONE_SCHOOL, *SELECTION, RULES[0]]},
    ),
    "appeal": Command(
        "give a teacher's rating without some students",
        SAVED,
        {"appeal": [OUT_TABLE, *APPEAL], "the published rating": [*SELECTION, *LEVELS]},
        required=("teacher", "without"),
    ),
    "project": Command(
        "predict each student's scores next year (private)",
        SAVED,
        {"projection": [OUT_TABLE, *PROJECTION]},
    ),
    "changes": Command(
        "show what a new fit changes in an earlier one's ratings",
        {"old": "the earlier fit (fit.jaxvam), or its folder", "new": "the later fit"},
        {"ratings": [OUT_FOLDER, *SELECTION, *LEVELS]},
    ),
}
