"""Tables of covariances, their ranks, persistence and variance shares."""

import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxvam.annotations import Label
from jaxvam.families.school_part import SCHOOL_PART
from jaxvam.inference.findings import Uncertainty
from jaxvam.model import parameters as maps
from jaxvam.model.blocks import Block
from jaxvam.model.fading import NOW
from jaxvam.model.labels import plain_number
from jaxvam.model.term_layout import Effect
from jaxvam.model.terms import Term
from jaxvam.results.record import Record
from jaxvam.search.geometry.chart import VANISHED


def correlation(covariance: pd.DataFrame) -> pd.DataFrame:
    deviation = np.sqrt(np.diag(covariance))
    return covariance / np.outer(deviation, deviation)


def factor_ranks(record: Record) -> dict[Block, int]:
    factors = [block for block in record.structure.blocks if block.kind == "factor"]
    return dict(zip(factors, record.estimates.ranks, strict=False))


def are_at_bounds(record: Record) -> Bool[np.ndarray, " bounded"]:
    """For each of `Structure.bounded`."""
    return np.array(record.estimates.ranks[len(factor_ranks(record)) :]) == 0


def _mixed_rank(record: Record, term: Term, rank: int) -> int:
    """Of the covariance of the effects of a term with several copies, whose factor has `rank`."""
    structure, theta, chosen = (
        record.structure,
        record.estimates.theta.copy(),
        are_at_bounds(record),
    )
    theta[structure.bounded[chosen]] = structure.nearest_bounds(theta)[chosen]
    factor = term.factor.of(theta)
    left, values, right = np.linalg.svd(factor / np.linalg.norm(factor, axis=1, keepdims=True))
    theta[term.factor.index] = left[:, :rank] * values[:rank] @ right[:rank]
    rows = term.loadings(theta)
    sizes = np.linalg.norm(rows, axis=1, keepdims=True)
    return int(np.linalg.matrix_rank(rows / sizes.clip(1e-300), 1e-9))


def _shown_effects(record: Record, terms: list[Term]) -> list[Effect]:
    """The rows of a stage's table: for each subject, this and each later stage, then the slopes."""
    timetable, stage = record.structure.timetable, terms[0].stage
    lags = sorted({target.lag for term in terms for target, _ in term.reach})
    if stage is not None and not record.roster.is_lagged:
        later = timetable.later_stages(stage).items()
        lags = [lag for lag, t in later if not lag or t in timetable.stages]
    return [
        effect
        for subject, term in sorted({s: term for term in terms for s in term.subjects}.items())
        for effect in (
            *(Effect(subject, lag) for lag in lags),
            *(row for row in term.rows if row.subject == subject and row.slope is not None),
        )
    ]


def _with_parents(record: Record, term: Term) -> Float[np.ndarray, "effects k"]:
    """Return `Term.loadings`, over a unit's latent vector and then those of its parents."""
    structure, theta = record.structure, record.estimates.theta
    parts = [term.loadings(theta)]
    for parent in filter(None, structure.parents_of(term)):
        if term.stage is None:  # then neither has more than a current effect in each subject
            by_effect = dict(zip(parent.spelt_out, parent.loadings(theta), strict=True))
            parts.append(
                np.array([by_effect.get(e, np.zeros(parent.size)) for e in term.spelt_out])
            )
            continue
        by_subject = {
            channel.subject: loading
            for (owner, channel), loading in zip(
                structure.channels, structure.loadings(theta), strict=True
            )
            if owner is parent and channel.stage == term.stage and channel.when == NOW
        }
        stages = structure.timetable.later_stages(term.stage)
        parts.append(np.zeros((len(parts[0]), structure.width)))
        for row, effect in zip(parts[-1], term.spelt_out, strict=True):
            if effect.slope is None and effect.subject in by_subject:
                row[:] = by_subject[effect.subject][stages[effect.lag]]
    return np.hstack(parts)


def _stage_covariances(
    record: Record, grouping: str
) -> Iterator[tuple[list[Term], list[Effect], np.ndarray]]:
    """NaN for what the data's layout never shows."""
    every = [term for term in record.structure.terms if term.component == grouping]
    usual = {term.stage for term in every if not term.is_baseline}
    # A stage's baseline classes stand in for it only if it has no others.
    every = [t for t in every if not t.is_baseline or usual.isdisjoint({t.stage, None})]
    for _, group in itertools.groupby(sorted(every, key=lambda t: t.stage or 0), lambda t: t.stage):
        terms = list(group)
        effects = _shown_effects(record, terms)
        matrix = np.full((len(effects),) * 2, np.nan)
        places = [[effects.index(effect) for effect in term.spelt_out] for term in terms]
        if record.model.across_subjects == "independent":
            matrix[np.ix_(*[sum(places, [])] * 2)] = 0.0
        for term, place in zip(terms, places, strict=True):
            loadings = _with_parents(record, term)
            rows = [-1 if reach is None else reach.row for reach in term.spelt_out.values()]
            is_apart = [[(max(i, j), min(i, j)) in term.apart for j in rows] for i in rows]
            matrix[np.ix_(place, place)] = np.where(is_apart, np.nan, loadings @ loadings.T)
        yield terms, effects, matrix


def term_covariances(record: Record, grouping: str) -> dict[Label, pd.DataFrame]:
    """Written out for every later stage, whatever the model. Recurring teachers' key is None."""
    tables = {}
    for (term, *_), effects, matrix in _stage_covariances(record, grouping):
        index = record.index_of([record.labels.effect(term.stage, each) for each in effects])
        if term.stage is None and index.nlevels > 1:
            index = index.set_names("years_since", level=1)
        tables[record.labels.stage(term.stage)] = pd.DataFrame(matrix, index, index)
    return tables


def residual_table(record: Record) -> pd.DataFrame:
    index = record.index_of(record.labels.measures)
    matrix = np.where(record.structure.residual.defined, record.residual_cov, np.nan)
    return pd.DataFrame(matrix, index, index)


def by_roster(record: Record, table: pd.DataFrame) -> pd.DataFrame:
    """A table whose "stage" is named as the roster's, and that has subjects only if it does."""
    if record.roster.tests.subjects is None:
        table = table[[name for name in table if not name.endswith("subject")]]
    return table.rename(columns=lambda name: name.replace("stage", record.roster.tests.stage_word))


def rank_table(record: Record) -> pd.DataFrame:
    spans, rows = maps.free_spans(record.structure), []
    mixed = {term.factor: term for term in record.structure.terms if term.mixers}
    for block, rank in factor_ranks(record).items():
        own = record.parameters[spans[block]]
        is_one_measure = (
            own[0].component == "residual" and not record.structure.residual.is_one_block
        )
        named = dict.fromkeys(parameter.row[0] for parameter in own)
        subjects = ", ".join(str(subject) for subject in named if subject is not None)
        stage = own[0].row[1] if is_one_measure else own[0].stage
        size = block.columns
        if term := mixed.get(block):
            rank, size = _mixed_rank(record, term, rank), len(term.effects)
        rows.append((own[0].component, stage, subjects, rank, size))
    table = pd.DataFrame(rows, None, ["component", "stage", "subject", "rank", "size"], object)
    return by_roster(record, table.astype({"rank": int, "size": int}))


def persistence_table(record: Record) -> pd.DataFrame:
    """α is the regression of a later effect on the current one, which under VP is the paper's α."""
    ranks, timetable, rows = factor_ranks(record), record.structure.timetable, []
    for terms, effects, matrix in _stage_covariances(record, "teacher"):
        owners = {subject: term for term in terms for subject in term.subjects}
        for n, effect in enumerate(effects):
            if effect.slope is not None:
                continue
            term = owners[effect.subject]
            current = next(i for i, each in enumerate(effects) if each.subject == effect.subject)
            variance = np.nan if effects[current].lag else matrix[current, current]
            noise = np.diag(record.residual_cov)[timetable.subjects == effect.subject]
            rank = sum(ranks[t.factor] for t in (term, *record.structure.parents_of(term)) if t)
            has_variance = rank and variance > VANISHED**2 * noise.min()
            is_own = term.model.has_later_effects or term.model.has_parameters_by_lag
            is_known = has_variance or not is_own or not effect.lag
            subject, later = record.labels.effect(term.stage, effect)
            stages = (
                (None, None) if term.stage is None else (record.labels.stage(term.stage), later)
            )
            alpha = matrix[n, current] / variance if is_known else np.nan
            rows.append((subject, *stages, plain_number(effect.lag), alpha))
    columns = ["subject", "stage", "effect_stage", "years_since", "alpha"]
    return by_roster(record, pd.DataFrame(rows, columns=columns))


def share_table(record: Record, uncertainty: Uncertainty | None = None) -> pd.DataFrame:
    """Shares of each measure's variance or, given `uncertainty`, their standard errors."""
    structure, roster = record.structure, record.roster
    shares = maps.variance_shares(structure, record.estimates.theta)[:, :, None]
    values = shares if uncertainty is None else uncertainty.shares
    columns = {name: np.zeros_like(values[0]) for name in ("current teachers", "past teachers")}
    for (term, channel), value in zip(structure.channels, values, strict=True):
        if term.grouping not in ("teacher", SCHOOL_PART):
            columns[term.grouping] = columns.get(term.grouping, 0) + value
            continue
        is_own = structure.timetable.subjects == channel.subject
        since = structure.timetable.stages - channel.stage + (channel.when != NOW)
        for name, chosen in (("current", is_own & (since == 0)), ("past", is_own & (since > 0))):
            columns[f"{name} teachers"][chosen] += value[chosen]
    columns["students and noise"] = (uncertainty is None) - values.sum(0)
    sizes = {name: np.linalg.norm(value, axis=1) for name, value in columns.items()}
    index = record.index_of(record.labels.measures)
    return pd.DataFrame(
        sizes, index.rename(roster.tests.stage_word) if index.nlevels == 1 else index
    )
