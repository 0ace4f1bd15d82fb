"""The ratings model's persistence: earlier effects reach a score as `model.fading` says."""

from jaxvam.model.persistence.zp import Zero


class Faded(Zero):
    name = "ratings"
    in_words = (
        "each score is set against the student’s earlier scores, allowing for their errors of "
        "measurement and for the fading of earlier teachers’ effects"
    )
    within = {}


MODEL = Faded()
