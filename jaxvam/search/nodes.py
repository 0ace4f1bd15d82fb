"""How many nodes the quadrature needs is known only once the students' variance is."""

from dataclasses import replace

from jaxvam.engine.engine import Engine
from jaxvam.engine.planning import SPARE_NODES, count_nodes
from jaxvam.search.climb import Summit, ascend
from jaxvam.search.collapse import has_run_away
from jaxvam.search.geometry.scales import Scales, Theta
from jaxvam.search.state import Climb


def with_enough_nodes(engine: Engine, scales: Scales, summit: Summit) -> tuple[Engine, Summit]:
    """Too few can stall a climb, too."""
    while (summit.converged or summit.stalled) and engine.plan.nodes > 1:
        if has_run_away(engine.structure, summit.point.theta):
            break
        shared = _shared_variance(engine, summit.point.theta)
        if count_nodes(engine.design, shared / SPARE_NODES) <= engine.plan.nodes:
            break
        # Each change compiles again, so allow for all of the student's part.
        whole = engine.structure.student_variance(summit.point.theta)
        nodes = count_nodes(engine.design, SPARE_NODES * float(whole))
        engine = Engine(engine.design, engine.options, replace(engine.plan, nodes=nodes))
        guess = engine.guess_from(summit.point)
        end = ascend(engine, scales, Climb(summit.point.theta, guess=guess))
        summit = end._replace(history=summit.history + end.history)
    return engine, summit


def _shared_variance(engine: Engine, theta: Theta) -> float:
    """What the scores leave of the student's part. Of b'ε that is mostly under half."""
    probit = engine.structure.probit
    assert probit is not None and probit.intercept is not None
    whole = engine.structure.student_variance(theta)
    return float(whole + theta[probit.intercept.start] ** 2) / 2
