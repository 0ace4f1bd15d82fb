"""A small study with an event, of which the data says little. bench/events.py uses it too."""

import numpy as np

import jaxvam

KINDS = ("yes or no", "number", "attendance")


def event_study(kind, deviation, seed):
    """Return one cohort with 20 teachers a year, the event's keyword, and the true effects on it.

    An outcome is known for half of the students. A number's noise has a deviation of 1.
    """
    if kind == "attendance":
        drawn = jaxvam.simulate("CP", n_students=500, absence=deviation, missing=0, seed=seed)
        return drawn.data, {"missing": "both"}, drawn.attendance_effects
    drawn = jaxvam.simulate("CP", n_students=500, outcome=deviation, missing=0, seed=seed)
    data = drawn.data
    if kind == "number":
        by_student = data.merge(drawn.outcome_effects).groupby("student")["effect"].sum()
        by_student += np.random.default_rng(seed).standard_normal(len(by_student))
        data["passed"] = data["student"].map(by_student)
    data["passed"] = data["passed"].where(data["student"] % 2 == 0)
    return data, {"outcome": "passed"}, drawn.outcome_effects
