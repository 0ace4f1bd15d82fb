"""The two families of models, and which of them a call's options ask for.

The *joint* family is the paper's: it models all of a student's scores together. The *lagged*
family sets each score against the student's earlier ones. Each has a builder that turns a roster
into a `MixedModel`, and nothing that fits such a model knows where it came from.
"""

from typing import Protocol

from jaxvam.families import joint
from jaxvam.families.lagged import builder as lagged
from jaxvam.model.specification import MixedModel
from jaxvam.options.fitting import ModelOptions
from jaxvam.options.reading import ReadOptions
from jaxvam.roster.build import Reading
from jaxvam.roster.roster import Roster


class Family(Protocol):
    """The two functions of a family's builder."""

    def with_fixed_effects(self, reading: Reading) -> Roster:
        """Return the roster with its X, and add messages to the data's table. This is done once."""

    def build_model(self, roster: Roster, options: ModelOptions) -> MixedModel:
        """Return the whole model. This is done again whenever a saved fit is opened."""


def family_of(options: ReadOptions) -> Family:
    return joint if options.prior is None else lagged


def build_model(roster: Roster, options: ModelOptions) -> MixedModel:
    """Return the model that these options, which `choice.settle` has settled, stand for."""
    return family_of(roster.options).build_model(roster, options)
