"""The functions that may run on several devices at once, and how they are laid out there."""

from collections.abc import Callable

from jaxvam.annotations import Tree
from jaxvam.em.columns import solve_columns
from jaxvam.em.estep import e_step
from jaxvam.em.information import average_information
from jaxvam.em.laplace import laplace_step
from jaxvam.em.mstep import m_step
from jaxvam.em.problem import Problem
from jaxvam.engine.devices import SPLIT, WHOLE
from jaxvam.model.structure import Structure
from jaxvam.solvers.base import Signs, Solution, Solver, Vectors
from jaxvam.solvers.cg.solver import DATA_TOLERANCE, CGFactor, CGSolver


def solve(structure: Structure, solver: Solver, factor: Tree, rhs: Vectors) -> Solution:
    return solver.solve(factor, rhs, DATA_TOLERANCE)


def e_step_of(structure: Structure) -> Callable:
    return laplace_step if structure.probit else e_step


def cg_factor(structure: Structure, problem: Problem, solver: CGSolver, *inputs: Tree) -> CGFactor:
    """Take an E-step for the solver's factor alone, so that the compiler drops most of it."""
    return e_step_of(structure)(structure, problem, solver, *inputs)[1].factor


def cg_parts(structure: Structure, solver: CGSolver, factor: CGFactor) -> Tree:
    return *solver.gathered_matrices(factor), solver.effect_rows


def cg_remainders(structure: Structure, solver: CGSolver, factor: CGFactor, signs: Signs) -> Tree:
    return solver.remainders(factor, signs)


# For each function: how many leading arguments are split among the devices, and which results are.
SHARDING: dict[Callable, tuple[int, Tree]] = {
    e_step: (2, (WHOLE, SPLIT)),
    average_information: (3, WHOLE),
    m_step: (1, WHOLE),
    solve: (2, WHOLE),
    solve_columns: (2, WHOLE),
    cg_factor: (2, SPLIT),
    cg_parts: (2, WHOLE),
    cg_remainders: (2, WHOLE),
}
