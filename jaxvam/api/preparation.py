"""From a checked roster to the design that is fitted, and what fitting it would take."""

import numpy as np

from jaxvam.api.agreement import require_same_request
from jaxvam.engine import duration
from jaxvam.engine.compilation import choose_effort
from jaxvam.engine.devices import find_devices
from jaxvam.engine.memory import gigabytes, predicted_peak
from jaxvam.engine.survey import survey
from jaxvam.errors import DataError
from jaxvam.families.building import build_model
from jaxvam.model.design import LARGEST_SPREAD, Design, build_design
from jaxvam.model.structure import Structure
from jaxvam.model.units import build_units
from jaxvam.options.fitting import ModelOptions, RunOptions
from jaxvam.options.plan import Plan
from jaxvam.roster.roster import Roster

MOST_PARAMETERS = 2000


def checked_design(roster: Roster, model: ModelOptions, run: RunOptions) -> Design:
    """Build the model and lay it out. Refuse one that is too large for its data or machine."""
    require_same_request(roster, model, run)
    find_devices(run.device)  # so that a missing GPU is refused before the work
    units = build_units(build_model(roster, model))
    _require_few_parameters(roster, units.structure)
    design = build_design(units)
    spread = np.abs(design.y).max() if len(design.y) else 1.0
    if not 1 / LARGEST_SPREAD < spread < LARGEST_SPREAD:
        raise DataError(
            f"The scores vary by {spread:.3g}, which is too extreme. Rescale them.",
            code="bad-scores",
        )
    return design


def _require_few_parameters(roster: Roster, structure: Structure) -> None:
    n_parameters = int(np.sum(~structure.absent))
    n_events = 0 if roster.events is None else len(roster.events)
    n_spare = len(roster.scores) + n_events - len(roster.term_names)
    if n_parameters <= min(MOST_PARAMETERS, n_spare):
        return
    simpler = "across_subjects='independent'" if roster.is_lagged else "persistence='CP'"
    raise DataError(
        f"This model has {n_parameters:,} variance parameters. It can have neither more than "
        f"{MOST_PARAMETERS:,}, nor more than the data's {n_spare:,} scores beyond the fixed "
        f"effects. Use a simpler one, such as {simpler} with residual='diagonal'.",
        code="unsuitable-model",
    )


def foresee(roster: Roster, model: ModelOptions, run: RunOptions) -> tuple[Plan, str]:
    """Return the fit's plan, and a sentence on the solver, memory and time that it would take."""
    design = checked_design(roster, model, run)
    pairs, plan, choice, (device, *_) = survey(design, run)
    text = f"{model.label} has {pairs.n_effects:,} effects. It would use the {choice.name} solver"
    if device.platform != "cpu":
        return plan, f"{text}, with about {gigabytes(choice.cost.memory)} of the GPU's memory."
    peak = predicted_peak(choice.cost.memory, choose_effort(design, run, choice, True))
    # Setting scores against earlier ones takes about as long again as reading them.
    n_passes = len(roster.observations) * (2 if roster.is_lagged else 1)
    time = duration.in_words(duration.predicted_seconds(design, choice, n_passes))
    sampling = ", and sampling longer" if plan.intervals == "integrated" else ""
    return plan, (
        f"{text}, with about {gigabytes(peak)} of memory in all, at its peak. On two cores, the "
        f"fit and its report would take roughly {time}{sampling}."
    )
