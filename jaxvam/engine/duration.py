"""Roughly how long the whole command takes on two cores. Only `check` asks."""

from jaxvam.engine.choose import Choice
from jaxvam.engine.planning import LAPLACE
from jaxvam.model.design import Design

TO_START = 3.0  # seconds for importing and compiling
FOR_CG = 6.0  # further seconds of compiling, for CG or for events
PER_SCORE = 7e-6  # seconds for reading, rating and writing
PER_PLACE = 1.3e-8  # seconds for the information's pass over one place, for one parameter
FOR_FADING = 1.6  # times as long, as a model whose effects fade takes more E-steps
ITERATIONS = {"cg": 5, "dense": 8, "cholmod": 8}


def predicted_seconds(design: Design, choice: Choice, n_passes: int) -> float:
    """Predict the command's time. `n_passes` counts each score once for each time it is read."""
    iteration = choice.cost.seconds + PER_PLACE * design.records.grid.size * design.structure.n_free
    iteration *= (LAPLACE if design.events else 1) * (2 if design.units.noise else 1)
    start = TO_START + (FOR_CG if choice.name == "cg" or design.events is not None else 0)
    seconds = start + PER_SCORE * n_passes + ITERATIONS[choice.name] * iteration
    return seconds * (FOR_FADING if design.structure.fading else 1)


def in_words(seconds: float) -> str:
    """Return a range from half of this time to twice it, such as "20 to 80 seconds"."""
    size, unit = (1, "seconds") if seconds < 120 else (60, "minutes")
    least, most = (float(f"{seconds / size * factor:.1g}") for factor in (0.5, 2))
    return f"{least:,.0f} to {most:,.0f} {unit}"
