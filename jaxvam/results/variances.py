"""Tables of the estimated covariances: their entries, ranks, persistence and variance shares.

The covariance of a term's effects is Γ = ΛΛ', and Λ is called its *factor*. A term's *parents* are
the terms whose effects are reported within its own: the lasting part and any shared parts.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxvam.annotations import Label
from jaxvam.families.shared_parts import SHARED_PARTS
from jaxvam.inference.findings import Uncertainty
from jaxvam.model import parameters as maps
from jaxvam.model.blocks import Block
from jaxvam.model.fading import NOW
from jaxvam.model.labels import plain_number
from jaxvam.model.term_layout import Effect
from jaxvam.model.terms import Term
from jaxvam.results.record import FitRecord
from jaxvam.results.words import reworded
from jaxvam.roster.roster import TEACHER
from jaxvam.search.geometry.chart import VANISHED


def correlation(covariance: pd.DataFrame) -> pd.DataFrame:
    deviation = np.sqrt(np.diag(covariance))
    return covariance / np.outer(deviation, deviation)


def factor_ranks(record: FitRecord) -> dict[Block, int]:
    factors = [block for block in record.structure.blocks if block.kind == "factor"]
    return dict(zip(factors, record.estimates.ranks, strict=False))


def are_at_bounds(record: FitRecord) -> Bool[np.ndarray, " bounded"]:
    """Tell which of the parameters in `Structure.bounded` are estimated at a bound."""
    return np.array(record.estimates.ranks[len(factor_ranks(record)) :]) == 0


def variance_position(record: FitRecord, term: Term, effect: Effect) -> int:
    """Return the position of this effect's variance among `FitRecord.parameters`."""
    row = term.rows.index(effect)
    on_diagonal = row * (row + 3) // 2  # in a lower triangle that is listed row by row
    return maps.free_spans(record.structure)[term.factor].start + on_diagonal


def _shown_effects(record: FitRecord, terms: list[Term]) -> list[Effect]:
    """Return the rows of one stage's covariance: in each subject, every lag and then the slopes."""
    timetable, stage = record.structure.timetable, terms[0].stage
    lags = sorted({effect.lag for term in terms for effect, _ in term.reach})
    if stage is not None and record.follows_cohorts:
        later_stages = timetable.later_stages(stage).items()
        lags = [lag for lag, later in later_stages if not lag or later in timetable.stages]
    term_of = {subject: term for term in terms for subject in term.subjects}
    effects = []
    for subject, term in sorted(term_of.items()):
        effects += [Effect(subject, lag) for lag in lags]
        effects += [row for row in term.rows if row.subject == subject and row.slope is not None]
    return effects


def _parent_loadings(record: FitRecord, term: Term, parent: Term) -> Float[np.ndarray, "effects k"]:
    """Return how each of a term's `spelt_out` effects loads on the latent vector of a parent."""
    structure, theta = record.structure, record.estimates.theta
    if term.stage is None:  # then neither has more than a current effect in each subject
        by_effect = dict(zip(parent.spelt_out, parent.loadings(theta), strict=True))
        return np.array([by_effect.get(effect, np.zeros(parent.size)) for effect in term.spelt_out])
    by_channel = zip(structure.channels, structure.loadings(theta), strict=True)
    by_subject = {
        channel.subject: loading
        for (owner, channel), loading in by_channel
        if owner is parent and channel.stage == term.stage and channel.when == NOW
    }
    stage_at = structure.timetable.later_stages(term.stage)
    loadings = np.zeros((len(term.spelt_out), structure.width))
    for row, effect in enumerate(term.spelt_out):
        if effect.slope is None and effect.subject in by_subject:
            loadings[row] = by_subject[effect.subject][stage_at[effect.lag]]
    return loadings


def _term_covariance(record: FitRecord, term: Term) -> Float[np.ndarray, "effects effects"]:
    """Return the covariance of a term's `spelt_out` effects, with their parents' parts.

    It is NaN for a pair of effects that no unit shows together.
    """
    parents = filter(None, record.structure.parents_of(term))
    of_parents = [_parent_loadings(record, term, parent) for parent in parents]
    loadings = np.hstack([term.loadings(record.estimates.theta), *of_parents])
    rows = [-1 if reach is None else reach.row for reach in term.spelt_out.values()]
    is_apart = [[(max(i, j), min(i, j)) in term.apart for j in rows] for i in rows]
    return np.where(is_apart, np.nan, loadings @ loadings.T)


def _stage_covariances(
    record: FitRecord, grouping: str
) -> Iterator[tuple[list[Term], list[Effect], Float[np.ndarray, "effects effects"]]]:
    """Yield for each stage the grouping's terms, their effects, and the effects' covariance.

    An entry is NaN if the layout of the data never shows it.
    """
    terms = [term for term in record.structure.terms if term.listed_under == grouping]
    # A stage's baseline classes stand in for it only if it has no others.
    with_past = {term.stage for term in terms if not term.is_baseline}
    terms = [t for t in terms if not t.is_baseline or with_past.isdisjoint({t.stage, None})]
    for stage in sorted({term.stage for term in terms}, key=lambda stage: stage or 0):
        stage_terms = [term for term in terms if term.stage == stage]
        effects = _shown_effects(record, stage_terms)
        matrix = np.full((len(effects), len(effects)), np.nan)
        places = [[effects.index(effect) for effect in term.spelt_out] for term in stage_terms]
        if not record.units.model.are_subjects_correlated:
            modelled = np.concatenate(places)
            matrix[np.ix_(modelled, modelled)] = 0.0
        for term, place in zip(stage_terms, places, strict=True):
            matrix[np.ix_(place, place)] = _term_covariance(record, term)
        yield stage_terms, effects, matrix


def term_covariances(record: FitRecord, grouping: str) -> dict[Label, pd.DataFrame]:
    """Return by stage the covariance of a grouping's effects on that stage and all later ones.

    Effects that recur belong to no stage, and their key is None.
    """
    tables = {}
    for (term, *_), effects, matrix in _stage_covariances(record, grouping):
        index = record.index_of([record.labels.effect(term.stage, effect) for effect in effects])
        if term.stage is None and index.nlevels > 1:
            index = index.set_names("years_since", level=1)
        tables[record.labels.stage(term.stage)] = pd.DataFrame(matrix, index, index)
    return tables


def residual_table(record: FitRecord) -> pd.DataFrame:
    """Return the residual covariance R, with NaN for the entries that the model leaves open."""
    index = record.index_of(record.labels.measures)
    matrix = np.where(record.structure.residual.defined, record.residual_cov, np.nan)
    return pd.DataFrame(matrix, index, index)


def in_users_words(record: FitRecord, table: pd.DataFrame) -> pd.DataFrame:
    """Call a table's stages grades or years, and drop its subjects if the data has none."""
    tests = record.roster.tests
    if tests.subjects is None:
        table = table[[name for name in table if not name.endswith("subject")]]
    return table.rename(columns=lambda name: name.replace("stage", tests.stage_word))


def _mixed_rank(record: FitRecord, term: Term, factor_rank: int) -> int:
    """Return the rank of the covariance of a term whose effects mix several copies of u.

    The estimates are first put exactly on their bounds, and the factor exactly at its rank.
    """
    structure = record.structure
    theta = record.estimates.theta.copy()
    is_at_bound = are_at_bounds(record)
    theta[structure.bounded[is_at_bound]] = structure.nearest_bounds(theta)[is_at_bound]
    factor = term.factor.of(theta)
    left, values, right = np.linalg.svd(factor / np.linalg.norm(factor, axis=1, keepdims=True))
    theta[term.factor.index] = left[:, :factor_rank] * values[:factor_rank] @ right[:factor_rank]
    loadings = term.loadings(theta)
    lengths = np.linalg.norm(loadings, axis=1, keepdims=True)
    return int(np.linalg.matrix_rank(loadings / lengths.clip(1e-300), 1e-9))


def rank_table(record: FitRecord) -> pd.DataFrame:
    """Return a row for each covariance matrix, with its estimated rank and its size."""
    structure = record.structure
    spans = maps.free_spans(structure)
    mixing_terms = {term.factor: term for term in structure.terms if term.mixers}
    rows = []
    for block, rank in factor_ranks(record).items():
        parameters = record.parameters[spans[block]]
        first = parameters[0]
        is_one_measure = first.component == "residual" and not structure.residual.is_one_block
        stage = first.row[1] if is_one_measure else first.stage
        subjects = dict.fromkeys(parameter.row[0] for parameter in parameters)
        subject = ", ".join(str(subject) for subject in subjects if subject is not None)
        size = block.columns
        if term := mixing_terms.get(block):
            rank = _mixed_rank(record, term, rank)
            size = len(term.effects)
        rows.append((first.component, stage, subject, rank, size))
    table = pd.DataFrame(rows, None, ["component", "stage", "subject", "rank", "size"], object)
    return in_users_words(record, table.astype({"rank": int, "size": int}))


def _has_variance(record: FitRecord, term: Term, subject: int, variance: float) -> bool:
    """Tell whether an effect's variance is more than the tiny value that stands in for zero."""
    ranks = factor_ranks(record)
    parts = filter(None, (term, *record.structure.parents_of(term)))
    noise = record.units.usual_covariance(record.estimates.theta).diagonal()
    noise = noise[record.structure.timetable.subjects == subject]
    return any(ranks[part.factor] for part in parts) and variance > VANISHED**2 * noise.min()


def persistence_table(record: FitRecord) -> pd.DataFrame:
    """Return α, the regression of each later effect on the current one. Under VP it is the paper's.

    An α that the model estimates is NaN if the current effect has no variance.
    """
    rows = []
    for terms, effects, covariance in _stage_covariances(record, TEACHER):
        term_of = {subject: term for term in terms for subject in term.subjects}
        for n, effect in enumerate(effects):
            if effect.slope is not None:
                continue
            term = term_of[effect.subject]
            current = [other.subject for other in effects].index(effect.subject)
            variance = np.nan if effects[current].lag else covariance[current, current]
            is_estimated = term.model.has_later_effects or term.model.has_parameters_by_lag
            is_known = not (effect.lag and is_estimated)
            is_known = is_known or _has_variance(record, term, effect.subject, variance)
            alpha = covariance[n, current] / variance if is_known else np.nan
            subject, later = record.labels.effect(term.stage, effect)
            stage = record.labels.stage(term.stage)
            effect_stage = None if term.stage is None else later
            rows.append((subject, stage, effect_stage, plain_number(effect.lag), alpha))
    columns = ["subject", "stage", "effect_stage", "years_since", "alpha"]
    return in_users_words(record, pd.DataFrame(rows, columns=columns))


def share_table(record: FitRecord, uncertainty: Uncertainty | None = None) -> pd.DataFrame:
    """Return each source's share of each test's variance or, given `uncertainty`, its error."""
    structure, timetable = record.structure, record.structure.timetable
    # Errors come as loadings on a last axis, which add up as the shares do. The norm over that axis
    # is then the standard error, and for a share it is the share itself.
    if uncertainty is None:
        total = 1.0
        by_channel = maps.variance_shares(structure, record.estimates.theta)[:, :, None]
    else:
        total = 0.0
        by_channel = uncertainty.shares
    sources = {name: np.zeros_like(by_channel[0]) for name in ("current teachers", "past teachers")}
    for (term, channel), share in zip(structure.channels, by_channel, strict=True):
        if term.grouping not in (TEACHER, *SHARED_PARTS):
            sources[term.grouping] = sources.get(term.grouping, 0) + share
            continue
        is_in_subject = timetable.subjects == channel.subject
        stages_since = timetable.stages - channel.stage + (channel.when != NOW)
        for name, applies in (("current", stages_since == 0), ("past", stages_since > 0)):
            sources[f"{name} teachers"][is_in_subject & applies] += share[is_in_subject & applies]
    sources["students and noise"] = total - by_channel.sum(0)
    index = record.index_of(record.labels.measures)
    if index.nlevels == 1:
        index = index.rename(record.roster.tests.stage_word)
    shares = {
        reworded(record.roster, name): np.linalg.norm(part, axis=1)
        for name, part in sources.items()
    }
    return pd.DataFrame(shares, index)
