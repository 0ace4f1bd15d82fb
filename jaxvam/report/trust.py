"""The checks of the ratings in words for a board member. `results.evidence` has the analyst's.

Ratings *lean* if they are higher, or lower, where the students began ahead.
"""

from typing import NamedTuple

from jaxvam.report.words import Words
from jaxvam.results.evidence.findings import NO_TEACHERS, SOME_TILT, TOO_THIN, Finding


class Answer(NamedTuple):
    """One check in plain words."""

    finding: Finding
    question: str
    verdict: str  # a word or a few, such as "No."
    text: str
    is_doubt: bool = False  # whether it speaks against the ratings


class Plain(NamedTuple):
    """A check's question, and a verdict and a text for a low, a usual and a high figure."""

    question: str
    low: tuple[str, str]
    usual: tuple[str, str]
    high: tuple[str, str]
    doubts: tuple[int, ...] = (-1, 1)  # the sides that speak against the ratings


CHECKS = {
    "tracking": Plain(
        "Are students put in classes by their earlier scores?",
        ("No.", "Classes are mixed even more evenly than by drawing lots."),
        ("Not clearly.", "Within a school, classes begin about as alike as by drawing lots."),
        (
            "Yes.",
            "Within a school, some classes get stronger students than others. That is no fault, "
            "but it is a reason to check whether the ratings lean.",
        ),
        doubts=(),
    ),
    "stability": Plain(
        "Does a {one} do about as well from one year to the next?",
        ("No.", "A good year tends to be followed by a poor one, so one year says little."),
        ("Not clearly.", "One year says little about the next."),
        (
            "In part.",
            "A good year tends to be followed by another. But luck plays a part in any one year, "
            "so several years say more than one.",
        ),
        doubts=(),
    ),
    "forecast": Plain(
        "Do a {one}’s other years foretell this one?",
        ("Too little.", "{Many} differ less than the ratings make it seem."),
        ("Yes.", "Students did about as well as their {one}’s other years foretold."),
        ("More than that.", "{Many} differ more than the ratings make it seem."),
    ),
    "switchers": Plain(
        "When the {many} of a grade change, do its scores follow?",
        (
            "Too little.",
            "Scores changed less than the ratings foretold, so the ratings credit {many} with "
            "some of what is not theirs.",
        ),
        ("Yes.", "Where a higher-rated {one} took over, scores rose about as much as foretold."),
        ("More than that.", "Scores changed more than the ratings foretold."),
    ),
    "placebo": Plain(
        "Could new students, and not new {many}, explain such changes in scores?",
        ("Perhaps.", "Where a higher-rated {one} took over, the new students had begun behind."),
        ("No sign of it.", "Where the {many} changed, the students had begun about as before."),
        ("Perhaps.", "Where a higher-rated {one} took over, the new students had begun ahead."),
    ),
}
LEAN_QUESTIONS = {
    "tilt": "Do the ratings lean towards {groups} of stronger students?",
    "test_tilt": "Do they lean in any one subject, grade and year?",
    "school_tilt": "Do they lean towards schools of stronger students?",
}
UNKNOWN = "Too little data to say."


def answers(findings: list[Finding], words: Words) -> list[Answer]:
    """Return the checks that apply, with those of a lean first."""
    kept = [finding for finding in findings if finding.lack != NO_TEACHERS]
    kept.sort(key=lambda finding: not finding.is_tilt)
    return [_lean(f, words) if f.is_tilt else _answer(f, words) for f in kept]


def _answer(finding: Finding, words: Words) -> Answer:
    plain = CHECKS[finding.family]
    names = words._asdict() | {"Many": words.many.capitalize()}
    question = plain.question.format_map(names)
    if finding.lack:
        return Answer(finding, question, "This could not be checked.", "")
    if finding.verdict == TOO_THIN:
        return Answer(finding, question, UNKNOWN, "More schools or years would tell.")
    verdict, text = (plain.low, plain.usual, plain.high)[1 + finding.side]
    return Answer(finding, question, verdict, text.format_map(names), finding.side in plain.doubts)


def _lean(finding: Finding, words: Words) -> Answer:
    """Say whether the ratings lean, which way, and how far."""
    units = "schools" if finding.family == "school_tilt" else words.groups
    is_up = finding.estimate > 0
    if finding.trait:
        question = f"Do the ratings lean towards {units} that are high in “{finding.trait}”?"
        favoured = f"{units} that are {'high' if is_up else 'low'} in “{finding.trait}”"
    else:
        question = LEAN_QUESTIONS[finding.family].format(groups=words.groups)
        favoured = f"{units} of {'stronger' if is_up else 'weaker'} students"
    if finding.lack:
        return Answer(finding, question, "This could not be checked.", "")
    where = f"In {finding.test}, ratings" if finding.test else "Ratings"
    if finding.side:
        text = (
            f"{where} are clearly higher for {favoured}. Either those truly get better teaching, "
            f"or the ratings measure in part which students a {words.one} has."
        )
        verdict = "Yes." if is_up or finding.test else "They lean the other way."
        return Answer(finding, question, verdict, text, is_doubt=True)
    if finding.verdict == SOME_TILT:
        text = (
            f"{where} tend to be somewhat higher for {favoured}. That is more than chance would "
            "give, but it is not clearly large."
        )
        verdict = "Somewhat." if is_up or finding.test else "Somewhat the other way."
        return Answer(finding, question, verdict, text)
    if finding.verdict == TOO_THIN:
        text = (
            f"{where} are higher for {favoured}, but that could well be chance. "
            "A large lean is neither shown nor ruled out."
        )
        if abs(finding.estimate) < finding.kind.tolerance:
            text = "These ratings show hardly any lean, but they are too few to rule one out."
        return Answer(finding, question, UNKNOWN, text)
    if abs(finding.estimate) > finding.margin:
        text = f"{where} are slightly higher for {favoured}, as even fair ratings can be."
        return Answer(finding, question, "Hardly.", text)
    text = (
        f"There is no clear lean either way. The figures point slightly towards {favoured}, but "
        "no more than chance would give."
    )
    return Answer(finding, question, "No.", text)
