"""Notes on a finished fit."""

from collections.abc import Mapping

import numpy as np

from jaxvam.data.keys import distinct
from jaxvam.model.labels import spell
from jaxvam.model.term_layout import Effect
from jaxvam.results.cautions import em_shortfall, unsplit_parameters
from jaxvam.results.record import Record
from jaxvam.results.results import Results
from jaxvam.tables.table import counted

SHORTFALL_WORTH_TELLING = 0.005


def _unreported(record: Record) -> list[str]:
    """Links whose current effect no score can show."""
    found, roster = [], record.roster
    for grouping, links in roster.links.items():
        reported = {
            (channel.subject, channel.stage)
            for term, channel in record.structure.channels
            if term.component == grouping and Effect(channel.subject, 0.0) in term.effects
        }
        linked = np.zeros((roster.tests.n_subjects, len(roster.tests.stages)), bool)
        linked[links.subject, links.stage] = not roster.is_lagged  # its notes count such scores
        if lacking := [pair for pair in map(tuple, np.argwhere(linked)) if pair not in reported]:
            names = [
                spell((record.labels.subjects[s], record.labels.stages[t])) for s, t in lacking
            ]
            word = f"{roster.tests.stage_word} " if roster.tests.subjects is None else ""
            found.append(
                f"No current effect of a {grouping} is reported for {word}"
                f"{', '.join(names)}: their students have no score there that would show it."
            )
    return found


def _unrated(fit: Results) -> list[str]:
    effects = fit.teacher_effects
    record, current = fit.record, effects[(effects["years_since"] == 0) & (effects["n_scored"] > 0)]
    links, found = record.roster.teachers, []
    is_new = record.baseline.contains(links) & record.roster.are_scored(links)
    without_past = links.names[distinct(links.member[is_new])]
    rated = (
        current["teacher"] if record.rates_baseline else current["teacher"][~current["baseline"]]
    )
    n_new = 0 if record.rates_baseline else int(np.sum(~without_past.isin(rated)))
    if n_unscored := len(links.names) - rated.nunique() - n_new:
        found.append(
            f"There is no rating for {counted(n_unscored, 'teacher')} with no scored student."
        )
    if len(without_past) and record.rates_baseline:
        found.append(
            f"The ratings of {counted(len(without_past), 'teacher')} rest in part on classes with "
            "no earlier scores. Those measure where the students began, unless classes were drawn "
            "at random or the formula holds an earlier score."
        )
    elif n_new and record.roster.is_lagged:
        found.append(
            f"There is no rating for {counted(n_new, 'teacher')} whose students have no earlier "
            "scores, since their growth cannot be told from where they began."
        )
    elif len(without_past) and not record.roster.is_lagged:
        found.append(
            "A class is not rated if most of its students have no earlier score, since its growth "
            f"cannot be told from where it began. That leaves {counted(n_new, 'teacher')} with no "
            "rating. If classes were drawn at random, or the formula holds an earlier score, "
            "baseline='teacher' rates them."
        )
    return found


def _approximation(errors: Mapping[str, float]) -> str:
    def worst(name: str, form: str) -> str:
        # Earlier releases saved no worst errors.
        return f" (at worst {errors[name]:{form}})" if name in errors else ""

    return (
        "The CG solver is approximate. Monte Carlo errors: variance parameters up to "
        f"{errors.get('variance_parameters', np.nan):.2g} of a standard error, effects typically "
        f"{errors.get('effects', np.nan):.2g} of a standard error{worst('worst_effect', '.2g')}, "
        f"their standard errors typically {errors.get('std_errors', np.nan):.2%}"
        f"{worst('worst_std_error', '.2%')}. More probes lower them."
    )


def remarks(fit: Results) -> list[str]:
    """What a reader should know, though nothing is wrong."""
    record, estimates = fit.record, fit.record.estimates
    found = _unreported(record) + _unrated(fit) if record.structure.has_scores else []
    if fit.singular:
        ranks = fit.ranks
        is_lower = ranks["rank"] < ranks["size"]
        shown = ranks[
            is_lower
            | (ranks["component"] != "residual") & (not record.roster.tests.has_subjects_or_grades)
        ]
        listed = ", ".join(
            f"{component}{'' if stage is None else f'[{stage}]'}"
            f"{''.join(f' in {each}' for each in subject)} rank {rank} of {size}"
            for component, stage, *subject, rank, size in shown.itertuples(index=False)
        )
        is_usual = record.persistence.is_usually_singular and record.structure.has_scores
        usual = f", as is usual for {record.persistence.name}" * is_usual
        found.append(
            f"The fit is singular{usual}: the maximum is on the boundary ({listed}). "
            "Standard errors of variances are those of the model with these ranks."
        )
    if record.integrated is None and record.posterior.has_uncertain_variance:
        found.append(
            "A variance of the effects is uncertain, so their plug-in intervals may be too narrow."
            + " intervals='integrated' allows for that, at the cost of thousands of E-steps."
            * (record.roster.events is None)
        )
    if unsplit_parameters(record).any():
        found.append(
            "No teacher shows the latest effect twice, so its variance is divided arbitrarily "
            "between the lasting part and the year's own. No effect, rating or forecast rests on "
            "that, though AIC and BIC count both parts."
        )
    if record.is_corrected:
        found.append(
            "The slopes are corrected for measurement error, and so do not maximise the "
            "log-likelihood. It, AIC and BIC are no basis for a test or a choice of model."
        )
    if errors := fit.monte_carlo_error:
        found.append(_approximation(errors))
    is_short = fit.converged and estimates.remaining_gain > SHORTFALL_WORTH_TELLING
    shortfall = em_shortfall(estimates.remaining_gain)
    if record.run.method == "em" and is_short and shortfall not in record.warnings:
        found.append(shortfall)
    if len(estimates.starts) > 1:
        ends = ", ".join(f"{loglik:.3f}" for loglik, _, _ in estimates.starts)
        has_more = len(estimates.starts) > record.run.n_starts
        added = " The search added starts of its own." * has_more
        found.append(f"The best of {len(estimates.starts)} starts, which reached {ends}.{added}")
    return found
