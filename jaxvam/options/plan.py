"""The statistical choices of a fit. `engine.planning` makes them."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Plan:
    """What a fit will do. It follows from the data's size and the options, on any machine alike."""

    # Operations of one exact iteration, by the solver that every install has; None if not counted.
    work: float | None
    is_exact: bool  # whether the solver must be exact; else the quickest is taken, which may be CG
    intervals: Literal["plug-in", "integrated", "where needed"]
    information: Literal["observed", "average"]  # the kind that standard errors come from
    steps: Literal["observed", "average", "reused"]  # the information that may steer the search
    n_starts: int
    extra_starts: int  # the most random starts that Newton's search may add
    probes: int  # the random vectors in each of CG's E-steps
    most_draws: int  # sets of probes, to measure and lower CG's error at the end
    nodes: int = 1  # of the quadrature over what a record's events share
    draws: int = 0  # of the variance parameters, for intervals "where needed"

    def describe(self) -> dict[str, str]:
        """Return the plan in words for a user, as a text for each heading."""
        intervals = {
            "plug-in": "plug-in",
            "where needed": f"integrated over {self.draws} points if a variance is uncertain, and "
            "else plug-in",
            "integrated": "integrated by sampling, which takes thousands of E-steps",
        }
        extra = f"; the accelerated method adds up to {self.extra_starts} where units are few"
        texts = {
            "Likelihood": "exact" if self.is_exact else "approximate if the solver is cg",
            "Intervals": intervals[self.intervals],
            "Standard errors": f"from the {self.information} information",
            "Starts": f"{self.n_starts}{extra if self.extra_starts else ''}",
        }
        if self.nodes > 1:
            texts["Quadrature"] = f"{self.nodes} nodes, or more if needed"
        if not self.is_exact:
            sets = f"up to {self.most_draws} such sets at the end"
            texts["Probes of cg"] = f"{self.probes} an E-step, and {sets}"
        return texts
