"""The flags of the commands on a saved fit, and of the pages."""

import argparse
from collections.abc import Callable

from jaxvam.options.rating import EACH, LAST, SHOWN_STUDENTS


def add_commands(command: Callable[..., argparse.ArgumentParser]) -> None:
    tabular, rated = (saved, table), (choosing, levels)
    command("ratings", "a saved fit's ratings, for any years and by anything", *tabular, by, *rated)
    command(
        "report", "write a saved fit's report: whole, or for schools or teachers",
        saved, reporting, choosing, pages,
    )  # fmt: skip
    command(
        "validate", "check that a saved fit's ratings are fair, and predict", *tabular, validating
    )
    students = command(
        "students", "who counted, and what was expected (private)", *tabular, choosing
    )
    students.add_argument("--teacher", metavar="ID", help="only this teacher's")
    command("appeal", "a teacher's rating without some students", *tabular, appealing, *rated)
    command("project", "each student's score next year (private)", *tabular, projecting)
    command("changes", "what a new fit changes in an earlier one's ratings", changing, *rated)


def _cuts(group: argparse._ActionsContainer) -> None:
    group.add_argument(
        "--cuts", metavar="A,B", help="where the index is cut into levels (default: -2,-1,1,2)"
    )


def pages(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("levels and pages")
    _cuts(group)
    group.add_argument(
        "--min-students", type=int, metavar="N",
        help=f"pages leave out figures of fewer scored students (default: {SHOWN_STUDENTS})",
    )  # fmt: skip
    group.add_argument("--title", metavar="TEXT", help="of the pages")
    group.add_argument(
        "--names", action="append", metavar="FILE",
        help="a table of teachers' or schools' IDs and names, for the pages; repeatable",
    )  # fmt: skip


def levels(parser: argparse.ArgumentParser) -> None:
    _cuts(parser)
    parser.add_argument(
        "--min-students",
        type=int,
        metavar="N",
        help="a rating of fewer has no figures (default: 0)",
    )


def choosing(parser: argparse.ArgumentParser) -> None:
    for name, more in (("years", f"; or {LAST}"), ("subjects", ""), ("grades", "")):
        parser.add_argument(
            f"--{name}", nargs="+", action="extend", metavar=name[:-1].upper(),
            help=f"only these {name}{more} (default: all)",
        )  # fmt: skip


def saved(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("saved", metavar="SAVED", help="a saved fit (fit.jaxvam), or its folder")


def table(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", metavar="FILE", help="write the table as CSV")


def by(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--by", nargs="+", action="extend", metavar="KEY",
        help="any of teacher (the default), school, subject, grade, year, a --group or a --slope",
    )  # fmt: skip


def reporting(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", metavar="FILE", required=True, help="the page to write; with --each, a folder"
    )
    whose = parser.add_mutually_exclusive_group()
    whose.add_argument("--school", metavar="ID", help="this school's teachers, and nobody else")
    whose.add_argument("--teacher", metavar="ID", help="this teacher, and nobody else")
    whose.add_argument("--each", choices=EACH, help="such a page for each school, or each teacher")
    parser.add_argument(
        "--students", action="store_true", help="list the students on a teacher's page (private)"
    )


def validating(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--by", action="append", metavar="COL",
        help="one of the fit's --compare-by columns; repeatable (default: all)",
    )  # fmt: skip


def appealing(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--teacher", metavar="ID", required=True, help="who appeals")
    parser.add_argument(
        "--without", nargs="+", action="extend", metavar="STUDENT", required=True,
        help="the IDs of the students to take out",
    )  # fmt: skip
    parser.add_argument("--no-cache", action="store_true", help="use no compilation cache")


def projecting(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--cut", nargs="+", action="extend", metavar="SCORE",
        help="to give the chance of reaching: 450, math=450 or, for the grade to come, math:4=450",
    )  # fmt: skip
    parser.add_argument("--formula", help="the fit's own, if it is code: a saved one is never run")


def changing(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("old", metavar="OLD", help="the earlier fit (fit.jaxvam), or its folder")
    parser.add_argument("new", metavar="NEW", help="the later one")
    parser.add_argument("--out", metavar="DIR", help="write the tables to this folder")
