"""A design is refused if its pairs of units would not fit in memory, and only then."""

import numpy as np
import pandas as pd
import pytest

import jaxvam
from jaxvam.api.preparation import checked_design
from jaxvam.engine import memory
from jaxvam.families.reading import read_roster
from jaxvam.options.fitting import ModelOptions, RunOptions
from jaxvam.options.reading import ReadOptions

N_STUDENTS, N_TEACHERS, N_LINKS = 6000, 1000, 20


def design_with(teachers):
    data = pd.DataFrame({"student": range(N_STUDENTS), "year": 1})
    links = data.loc[data.index.repeat(N_LINKS)].assign(teacher=teachers.ravel())
    data["y"] = np.random.default_rng(0).normal(size=N_STUDENTS)
    roster = read_roster(data, links, ReadOptions())
    return checked_design(roster, ModelOptions("ZP"), RunOptions())


def test_the_refusal_goes_by_the_pairs_and_not_by_the_links(monkeypatch):
    in_teams = design_with(np.arange(N_STUDENTS * N_LINKS) % N_TEACHERS)
    shuffled = np.random.default_rng(0).random((N_STUDENTS, N_TEACHERS)).argsort(1)
    at_random = design_with(shuffled[:, :N_LINKS])
    monkeypatch.setattr(memory, "available_memory", lambda: 1e7)
    memory.refuse_oversized_links(in_teams)
    with pytest.raises(jaxvam.DataError, match="up to 20 links each"):
        memory.refuse_oversized_links(at_random)
