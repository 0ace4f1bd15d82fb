"""The number of quadrature nodes for events, which is known only once their variance is."""

from dataclasses import replace

from jaxvam.engine.engine import Engine
from jaxvam.engine.planning import SPARE_NODES, count_nodes
from jaxvam.search.collapse import has_run_away
from jaxvam.search.geometry.scales import Scales
from jaxvam.search.optimise import Optimum, optimise_again


def with_enough_nodes(engine: Engine, scales: Scales, optimum: Optimum) -> tuple[Engine, Optimum]:
    """Optimise again with more nodes, until they suffice for the variance that was found.

    An optimisation that stalled goes on too, since too few nodes may be the cause.
    """
    structure = engine.structure
    while (optimum.converged or optimum.stalled) and engine.plan.nodes > 1:
        theta = optimum.point.theta
        assert structure.probit is not None and structure.probit.intercept is not None
        whole = structure.student_variance(theta)
        # Nodes cover what the scores leave of a record's part. Of b'ε that is mostly under half.
        shared = float(whole + theta[structure.probit.intercept.start] ** 2) / 2
        if has_run_away(structure, theta):
            break
        if count_nodes(engine.design, shared / SPARE_NODES) <= engine.plan.nodes:
            break
        # Each change compiles again, so allow for the whole of that part.
        nodes = count_nodes(engine.design, SPARE_NODES * whole)
        engine = Engine(engine.design, engine.options, replace(engine.plan, nodes=nodes))
        optimum = optimise_again(engine, scales, optimum)
    return engine, optimum
