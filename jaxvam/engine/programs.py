"""The functions that may run on several devices at once, and how they are laid out there."""

from collections.abc import Callable

from jaxvam.annotations import Tree
from jaxvam.em.estep import Workspace, e_step
from jaxvam.em.information import average_information
from jaxvam.em.mstep import m_step
from jaxvam.em.problem import Problem
from jaxvam.engine.devices import SPLIT, WHOLE
from jaxvam.model.structure import Structure
from jaxvam.solvers.base import Signs, Solution, Solver, Vectors
from jaxvam.solvers.cg.solver import DATA_TOLERANCE, CGSolver


def solve(
    structure: Structure, problem: Problem, solver: Solver, workspace: Workspace, rhs: Vectors
) -> Solution:
    return solver.solve(workspace.factor, rhs, DATA_TOLERANCE)


def cg_parts(structure: Structure, solver: CGSolver, workspace: Workspace) -> Tree:
    return *solver.parts(workspace.factor), solver.numbers


def cg_remainders(
    structure: Structure, solver: CGSolver, workspace: Workspace, signs: Signs
) -> Tree:
    return solver.remainders(workspace.factor, signs)


# For each function: how many leading arguments are split among the shards, and its results.
SHARDING: dict[Callable, tuple[int, Tree]] = {
    e_step: (2, (WHOLE, SPLIT)),
    average_information: (3, WHOLE),
    m_step: (1, WHOLE),
    solve: (3, WHOLE),
    cg_parts: (2, WHOLE),
    cg_remainders: (2, WHOLE),
}
