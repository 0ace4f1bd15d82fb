"""Options that cannot apply. The fit is right without them, so they draw a warning."""

from dataclasses import replace

from jaxvam.errors import no_effect
from jaxvam.options.fitting import ModelOptions, RunOptions
from jaxvam.roster.roster import Roster


def with_idle_warnings(roster: Roster, model: ModelOptions, run: RunOptions) -> Roster:
    reading, one_year = roster.options, len(roster.years) == 1
    one_stage, only_one = len(roster.stages) == 1, f"the data has one {roster.stage_word}"
    idle = {
        "probes": (
            run.probes is not None and run.solver in ("dense", "cholmod"),
            f"the {run.solver} solver is exact",
        ),
        "scale_shares": (
            reading.scale_shares and not (roster.has_link_table or reading.names_weight),
            "neither links= nor weight= gives shares",
        ),
        "year_order": (reading.year_order is not None and one_year, "the data has one year"),
        "recurring": (model.recurring and one_year and one_stage, "the data has one year"),
        # ZP and a diagonal R claim nothing of later scores, and so are what was fitted.
        "persistence": (model.persistence not in ("GP", "ZP") and one_stage, only_one),
        "residual": (
            model.residual not in ("unstructured", "diagonal")
            and one_stage
            and roster.n_subjects == 1,
            only_one,
        ),
        "across_subjects": (
            model.across_subjects != ModelOptions.across_subjects and roster.n_subjects == 1,
            "the data has one subject",
        ),
    }
    found = [no_effect(f"{name}=", cause) for name, (is_idle, cause) in idle.items() if is_idle]
    return replace(roster, warnings=[*roster.warnings, *found])
