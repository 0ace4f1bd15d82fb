"""The notes on a finished fit: what its reader should know, though nothing is wrong."""

import numpy as np

from jaxvam.data.keys import distinct
from jaxvam.model.term_layout import Effect
from jaxvam.results.cautions import em_shortfall, unsplit_parameters
from jaxvam.results.labels import measure_name
from jaxvam.results.ratings.reasons import NO_EFFECT
from jaxvam.results.ratings.weights import scored_links
from jaxvam.results.record import FitRecord
from jaxvam.results.results import Results
from jaxvam.results.words import reworded
from jaxvam.tables.table import count_of

SHORTFALL_WORTH_TELLING = 0.005  # of the log-likelihood, below its maximum
BASELINE_ADVICE = (
    " If classes were drawn at random, or the formula holds an earlier score, baseline='teacher' "
    "rates them."
)


def remarks(fit: Results) -> list[str]:
    """Return the notes on the fit that its summary and its report show."""
    record, estimates = fit.record, fit.record.estimates
    notes = _on_unshown_effects(record) + _on_unrated(record) if record.structure.has_scores else []
    if fit.singular:
        notes.append(_on_ranks(fit))
    if record.integrated is None and record.posterior.has_uncertain_variance:
        note = (
            "A variance of the effects is uncertain, so their plug-in intervals may be too narrow."
        )
        if record.roster.events is None:
            note += " intervals='integrated' allows for that, at the cost of thousands of E-steps."
        notes.append(note)
    if unsplit_parameters(record).any():
        notes.append(
            "No teacher shows the latest effect twice, so its variance is divided arbitrarily "
            "between the lasting part and the year's own. No effect, rating or forecast rests on "
            "that, though AIC and BIC count both parts."
        )
    if not record.maximises_likelihood:
        ways = ["taken from within teachers"] if record.model.within_teachers else []
        if record.is_corrected:
            ways.append("corrected for measurement error")
        notes.append(
            f"The slopes are {' and '.join(ways)}, and so do not maximise the log-likelihood. It, "
            "AIC and BIC are no basis for a test or a choice of model."
        )
    if errors := fit.monte_carlo_error:
        notes.append(
            "The CG solver is approximate. Monte Carlo errors: variance parameters up to "
            f"{errors.get('variance_parameters', np.nan):.2g} of a standard error, effects "
            f"typically {errors.get('effects', np.nan):.2g} of one, and their standard errors "
            f"{errors.get('std_errors', np.nan):.2%}. monte_carlo_error has the worst. More probes "
            "lower them."
        )
    is_short = fit.converged and estimates.remaining_gain > SHORTFALL_WORTH_TELLING
    shortfall = em_shortfall(estimates.remaining_gain)
    if record.run.method == "em" and is_short and shortfall not in record.warnings:
        notes.append(shortfall)
    if (n_starts := len(estimates.starts)) > 1:
        ends = ", ".join(f"{loglik:.3f}" for loglik, _, _ in estimates.starts)
        added = " The search added starts of its own." if n_starts > record.run.n_starts else ""
        notes.append(f"The best of {n_starts} starts, which reached {ends}.{added}")
    return [reworded(record.roster, note) for note in notes]


def _on_unshown_effects(record: FitRecord) -> list[str]:
    """Name the subjects and stages that have links, but no score to show their current effects."""
    roster = record.roster
    if roster.counted is not None:  # the note on the scores that do not count has told of them
        return []
    notes = []
    for grouping, links in roster.modelled_links.items():
        is_unshown = np.zeros(roster.tests.shape[:2], bool)
        is_unshown[links.subject, links.stage] = True
        for term, channel in record.structure.channels:
            if term.listed_under == grouping and Effect(channel.subject, 0.0) in term.effects:
                is_unshown[channel.subject, channel.stage] = False
        if names := [measure_name(roster.tests, *codes) for codes in np.argwhere(is_unshown)]:
            notes.append(
                f"No current effect of a {grouping} is reported for {', '.join(names)}: "
                "their students have no score there that would show it."
            )
    return notes


def _on_unrated(record: FitRecord) -> list[str]:
    """Count the teachers who have no rating, or one that rests on classes with no past."""
    links = scored_links(record)
    n_listed, n_scored, n_rated = (
        len(distinct(links.teacher[is_chosen]))
        for is_chosen in (
            slice(None),
            links.has_score & (links.reason != NO_EFFECT),
            links.effect >= 0,
        )
    )
    in_baseline = record.baseline.contains(record.roster.teachers)[links.link] & links.has_score
    n_in_baseline = len(distinct(links.teacher[in_baseline]))
    notes = []
    if n_unscored := n_listed - n_scored:
        notes.append(
            f"There is no rating for {count_of(n_unscored, 'teacher')} with no scored student."
        )
    if n_in_baseline and record.rates_baseline:
        notes.append(
            f"The ratings of {count_of(n_in_baseline, 'teacher')} rest in part on classes "
            "with no earlier scores. Those measure where the students began, unless classes were "
            "drawn at random or the formula holds an earlier score."
        )
    elif n_in_baseline:
        notes.append(
            "A class is not rated if most of its students have no earlier score, since its growth "
            f"cannot be told from where it began. That leaves "
            f"{count_of(n_scored - n_rated, 'teacher')} with no rating."
            f"{BASELINE_ADVICE if record.roster.counted is None else ''}"
        )
    return notes


def _on_ranks(fit: Results) -> str:
    """Say that the fit is singular, and name the covariances that lack full rank."""
    deficient = fit.ranks[fit.ranks["rank"] < fit.ranks["size"]]
    listed = []
    for component, stage, *subjects, rank, size in deficient.itertuples(index=False):
        name = component if stage is None else f"{component}[{stage}]"
        listed.append(f"{' in '.join([name, *subjects])} rank {rank} of {size}")
    return (
        f"The fit is singular, as is common: the maximum is on the boundary ({', '.join(listed)}). "
        "Standard errors of variances are those of the model with these ranks."
    )
