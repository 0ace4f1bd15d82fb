"""The findings of the checks of a fit's ratings, as a table and in plain words."""

import numpy as np
import pandas as pd

from jaxvam.results.evidence.findings import SOME_TILT, TOO_THIN, Finding

COLUMNS = ["check", "estimate", "std_error", "expected", "n", "verdict"]
MEANINGS = {
    "classes are tracked": "That is no fault, but it makes the next check matter more.",
    "large tilt": (
        "Unless such classes truly get different teachers, the ratings measure in part which "
        "students a teacher was given."
    ),
    SOME_TILT: "That is more than chance, but not clearly large.",
    "no large tilt": "Fair ratings have a small tilt too.",
    "years are alike in part": "One year’s class is a small sample, so this is never near 1.",
    "effects are overstated": "Differences between teachers are smaller than they are shown.",
    "effects are understated": "Differences between teachers are larger than they are shown.",
    "scores follow too little": "The ratings then credit teachers with what is not theirs.",
    "earlier scores follow too": "The last check may then reflect a change of students.",
    TOO_THIN: "More schools or years would tell.",
}


def table_of(findings: list[Finding]) -> pd.DataFrame:
    """Return the table of `Fit.validate`."""
    rows = [(f.name, f.estimate, f.std_error, f.kind.expected, f.n, f.verdict) for f in findings]
    return pd.DataFrame(rows, columns=COLUMNS)


def question(finding: Finding) -> str:
    return f"Do the ratings follow “{finding.trait}”?" if finding.trait else finding.kind.question


def in_words(finding: Finding) -> str:
    """Say what the check showed and what that means, to a reader who knows no statistics."""
    if finding.lack:
        return f"This could not be checked: {finding.lack}."
    scale, decimals = (100, 0) if finding.family == "tracking" else (1, 2)
    figure = f"{scale * finding.estimate:z.{decimals}f}".replace("-", "−")
    if np.isfinite(finding.margin):
        figure += f" ± {scale * finding.margin:.{decimals}f}"
    trait = "that" if finding.trait else "earlier scores"
    sentence = {
        "tracking": f"Beyond chance, {figure}% of the differences in schoolmates’ earlier scores "
        "lie between their classes.",
        "tilt": f"Where a class is a typical step above others in {trait}, its teacher’s effect "
        f"differs by {figure} of the typical step between teachers. It should be near 0.",
        "test_tilt": f"The clearest tilt is {figure}, in {finding.test}. The interval allows for "
        "its being the worst of all tests.",
        "school_tilt": f"Where a school is a typical step above others in earlier scores, its "
        f"teachers’ effects differ by {figure} of the typical step between teachers.",
        "stability": f"Two successive years, each taken alone, correlate {figure}.",
        "forecast": f"Classes showed {figure} of what their teachers’ other years foretold. It "
        "should be near 1, though tilted ratings can pass this too.",
        "switchers": f"Scores moved by {figure} of what the change of teachers foretold. It should "
        "be near 1.",
        "placebo": f"They moved by {figure} of the same forecast. It should be near 0.",
    }[finding.family]
    return f"{sentence} {MEANINGS.get(finding.verdict, '')}".strip()
