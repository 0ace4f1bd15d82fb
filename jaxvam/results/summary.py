"""A fit as text."""

import itertools
import textwrap

import numpy as np
import pandas as pd

from jaxvam.annotations import Label
from jaxvam.model.labels import Side, spell
from jaxvam.options.fitting import ModelOptions
from jaxvam.results import events
from jaxvam.results.cautions import NOT_A_MAXIMUM
from jaxvam.results.contrasts import INTEGRATED
from jaxvam.results.evidence.findings import Finding
from jaxvam.results.evidence.validation import in_words, question, table_of
from jaxvam.results.parameters import parameter_table
from jaxvam.results.record import Record
from jaxvam.results.remarks import remarks
from jaxvam.results.results import Results
from jaxvam.results.variances import share_table
from jaxvam.tables.table import counted

WIDTH = 96
INTERVALS_IN_WORDS = {
    "integrated": "95%, integrated over the uncertainty of the variances",
    "plug-in": "95%, plug-in: the estimated variances are taken as known",
}
UNITS_OF_RATINGS_MODEL = "ratings in points; coefficients and variances in each test's deviations"


class Text(str):
    """Text that shows as itself at a prompt."""

    def __repr__(self) -> str:
        return str(self)


def number(value: float) -> str:
    return f"{value:.5g}" if abs(value) < 1e5 else f"{value:,.0f}"


def paragraph(text: str, indent: str = "") -> str:
    return textwrap.fill(text, WIDTH, initial_indent=indent, subsequent_indent=" " * len(indent))


def spelt(index: pd.Index) -> list[str]:
    """Labels as text, such as "math 3"."""
    return [spell(label) if index.nlevels > 1 else str(label) for label in index.tolist()]


def section(title: str, table: pd.DataFrame, index: bool = True) -> str:
    table = table.set_axis(spelt(table.index)) if table.index.nlevels > 1 else table
    body = table.rename_axis(None).to_string(float_format=number, na_rep="", index=index)
    lines = (f"  {line.rstrip()}" for line in body.splitlines())
    return "\n".join([title, *lines])


def headline(fit: Results) -> dict[str, str]:
    record = fit.record
    roster, teachers = record.roster, record.n_teachers
    axes = {
        "year": roster.tests.years,
        "grade": roster.tests.grades,
        "subject": roster.tests.subjects,
    }
    sizes = [counted(len(labels), noun) for noun, labels in axes.items() if labels is not None]
    noun = "teachers" if roster.tests.grades is None or record.model.recurring else "teacher-years"
    error = f" ± {fit.loglik_error:.2g} (Monte Carlo)" if fit.loglik_error else ""
    state = "converged" if fit.converged else "NOT CONVERGED"
    has_scores, of_outcome = record.structure.has_scores, roster.options.outcome_formula
    is_usual = has_scores and record.model.residual == ModelOptions.residual
    return {
        "Model": fit.label
        + f", {record.model.residual} residuals" * is_usual
        + ", maximum likelihood" * (not record.model.reml)
        + " (Laplace)" * (roster.events is not None),
        **({"Formula": roster.fixed.formula} if has_scores else {}),
        **({"Outcome": of_outcome} if of_outcome else {}),
        "Data": f"{fit.n_obs:,} {'scores' if has_scores else 'outcomes'}, "
        f"{len(roster.students):,} students, {teachers:,} {noun}, {', '.join(sizes)}",
        **({"Units": UNITS_OF_RATINGS_MODEL} if roster.is_for_ratings else {}),
        "Search": f"{state} after {fit.n_iter} E-steps ({record.run.method}, {fit.solver} solver)",
        "Log-likelihood": f"{fit.loglik:.4f}{error}, {fit.n_parameters} parameters",
        "Criteria": f"AIC {fit.aic:.2f}, AICc {fit.aicc:.2f}, BIC {fit.bic:.2f}",
        "Intervals": INTERVALS_IN_WORDS[fit.intervals],
    }


def summarise(fit: Results, standard_errors: bool) -> Text:
    """It depends on the fit alone, and not on what has been asked of it."""
    record, uncertainty = fit.record, fit.record.uncertainty("auto") if standard_errors else None
    warnings = record.warnings + [NOT_A_MAXIMUM] * bool(uncertainty and not uncertainty.is_maximum)
    parts = ["\n".join(f"{name:<16}{value}" for name, value in headline(fit).items())]
    if warnings:
        parts.append(
            "\n".join(["Warnings", *(paragraph(text, "  ! ") for text in dict.fromkeys(warnings))])
        )
    parts += (_of_scores(fit) if record.structure.has_scores else []) + _of_events(fit)
    notes = remarks(fit)
    if uncertainty is not None:
        if uncertainty.is_maximum:
            notes.append(f"The {uncertainty.information} information confirms a local maximum.")
        table = parameter_table(record, uncertainty)[["estimate", "std_error", "note"]]
        parts.append(section(f"Variance parameters ({uncertainty.information} information)", table))
    rows_used = "; ".join(
        f"{count:,} {phrase}" for phrase, count in record.roster.origin.accounting.items()
    )
    notes += [f"Input rows: {rows_used}.", *record.roster.notes]
    parts.append("\n".join(["Notes", *(paragraph(text, "  - ") for text in notes)]))
    return Text("\n\n".join(parts))


def _of_scores(fit: Results) -> list[str]:
    record = fit.record
    parts = _fixed_effects(fit)
    for grouping, covariances in {"teacher": fit.teacher_cov, **fit.group_cov}.items():
        parts += _deviations(record, grouping, covariances)
    if shares := shares_in_words(fit.school_share):
        title = "Share of a current effect's variance that a school's teachers have in common"
        parts.append(f"{title}\n{paragraph(shares, '  ')}")
    if shares := shares_in_words(fit.lasting_share):
        title = "Share of a current effect's variance that lasts from year to year"
        parts.append(f"{title}\n{paragraph(shares, '  ')}")
    if drift := drift_in_words(fit):
        parts[-1] += f"\n{paragraph(drift, '  ')}"
    if fit.fading is not None:
        words = f"Last year's effects enter a score with the coefficient {fit.fading:z.2f}."
        parts.append(f"Fading of earlier teachers' effects\n{paragraph(words, '  ')}")
    parts += [*_persistence(fit), _residuals(fit)]
    parts.append(section("Shares of score variance", share_table(record).round(3)))
    if made := [each for each in fit.cheap_checks if not each.lack]:
        table = table_of(made).set_index("check")[["estimate", "std_error", "verdict"]]
        parts.append(section("Checks of the ratings (validate has more)", table.round(3)))
    return parts


def _of_events(fit: Results) -> list[str]:
    record, event = fit.record, fit.record.roster.options.event
    if event is None:
        return []
    title = f"Teachers' effects on {events.ON_WHAT[event]}: on the probit, and in percentage points"
    table = section(title, events.spread_table(record).round(3))
    own = fit.fixed_effects.iloc[len(record.roster.fixed.names) :]
    return [
        f"{table}\n{paragraph(events.in_words(record), '  ')}",
        section(f"Fixed effects on {events.ON_WHAT[event]}", _with_p_values(own)),
    ]


def checks_in_words(findings: list[Finding]) -> str:
    table = table_of(findings).set_index("check").round(3)
    table["verdict"] = table["verdict"].str.partition(":")[0]
    each = (f"{question(found)}\n{paragraph(in_words(found), '  ')}" for found in findings)
    return "\n\n".join([section("Checks of the ratings", table), *each])


def _fixed_effects(fit: Results) -> list[str]:
    table = fit.fixed_effects.head(len(fit.record.roster.fixed.names))
    encoding = fit.record.roster.fixed.encoding
    if encoding.get("is_default") and fit.record.roster.tests.has_subjects_or_grades:
        cells = pd.MultiIndex.from_tuples([[level for _, level in p] for p in encoding["products"]])
        means = table["estimate"].head(len(cells)).set_axis(cells).unstack(sort=False)
        means = means.reindex(columns=encoding["covariates"][encoding["year"]])
        slopes = table.iloc[len(cells) :][["estimate", "std_error"]]
        if not len(slopes):
            return [section("Fixed effects: the mean score, by year", means)]
        title = (
            "Fixed effects: slopes on earlier scores"
            + ", corrected for their errors" * fit.record.is_corrected
        )
        return [section("Fixed effects: intercepts, by year", means), section(title, slopes)]
    return [section("Fixed effects", _with_p_values(table))] if len(table) else []


def _with_p_values(table: pd.DataFrame) -> pd.DataFrame:
    shown = table.assign(p_value=table["p_value"].map(_p_value))
    return shown.drop(columns=list(INTEGRATED), errors="ignore")


def _deviations(record: Record, grouping: str, covariances: dict[Label, pd.DataFrame]) -> list[str]:
    word = record.roster.tests.stage_word
    rows: dict[Side, pd.Series] = {}
    across: dict[str, dict[Label, float]] = {}
    unit = 1e-6 * np.sqrt(np.diag(record.residual_cov)).min()  # a zero is held just above zero
    for stage, table in covariances.items():
        name, deviation = (
            "all" if stage is None else stage,
            pd.Series(np.sqrt(np.diag(table)), table.index),
        )
        if table.index.nlevels == 1:
            rows[None, name] = deviation
            continue
        rows |= {(s, name): own.droplevel(0) for s, own in deviation.groupby(level=0, sort=False)}
        current = table.index[~table.index.get_level_values(0).duplicated()]
        for pair in itertools.combinations(current, 2):
            if min(sizes := deviation[list(pair)].to_numpy()) > unit and table.loc[pair]:
                label = " and ".join(str(subject) for subject, _ in pair)
                across.setdefault(label, {})[name] = table.loc[pair] / sizes.prod()
    by_subject = sorted(rows, key=lambda key: record.labels.subjects.index(key[0]))
    table = pd.concat(
        {spell(key): rows[key].rename(str) for key in by_subject}, axis=1, sort=False
    ).T
    axes = "by years since contact" if None in covariances else f"by their {word} and the score's"
    title = f"Standard deviation of {grouping} effects, {axes}"
    parts = [section(title, table.mask(table < unit, 0.0).rename_axis(columns=None))]
    if len(correlations := pd.DataFrame(across).dropna(how="all")):
        title = f"Correlation of a {grouping}'s current effects in two subjects, by {word}"
        parts.append(section(title, correlations.round(3)))
    return parts


def shares_in_words(shares: pd.Series | float | None) -> str:
    """List a part's share of the effects' variance in each subject, if the model has that part."""
    if isinstance(shares, pd.Series):
        return ", ".join(f"{share:.1%} in {subject}" for subject, share in shares.items())
    return "" if shares is None else f"{shares:.1%}"


def drift_in_words(fit: Results) -> str:
    if fit.drift is None or np.isnan(fit.drift):
        return ""
    return f"That part drifts: it correlates {fit.drift:.2f} from one year to the next."


def _persistence(fit: Results) -> list[str]:
    later = fit.persistence[fit.persistence["years_since"] > 0]
    teachers = (term for term in fit.record.structure.terms if term.grouping == "teacher")
    if not len(later) or not any(t.has_persistence or t.model.has_later_effects for t in teachers):
        return []
    keys = ["subject"] * ("subject" in later) + [fit.record.roster.tests.stage_word]
    later = later.sort_values("subject", kind="stable") if "subject" in later else later
    rows = {
        " ".join("all" if pd.isna(part) else str(part) for part in key): group.set_index(
            "years_since"
        )["alpha"]
        for key, group in later.groupby(keys, sort=False, dropna=False)
    }
    table = pd.concat(rows, axis=1).sort_index().T.rename_axis(columns=None).round(3)
    title = "Persistence: the part of a current effect that is left (columns: years since)"
    return [
        section(
            title,
            table.dropna(axis=1, how="all")
            if fit.record.roster.tests.has_subjects_or_grades
            else table,
        )
    ]


def _residuals(fit: Results) -> str:
    if not fit.record.roster.tests.has_subjects_or_grades:
        return section("Residual covariance", fit.residual_cov)
    table = fit.residual_corr.round(2).mask(~np.tri(len(fit.residual_cov), dtype=bool))
    table = table.set_axis(table.index.get_level_values(-1).rename(None), axis=1).iloc[:, :-1]
    table.insert(0, "sd", np.sqrt(np.diag(fit.residual_cov)))
    return section("Residual standard deviations and correlations (columns: as the rows)", table)


def _p_value(value: float) -> str:
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"
