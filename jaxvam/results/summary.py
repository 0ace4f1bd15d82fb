"""The text of `Fit.summary`, and the pieces of text and layout that other outputs share."""

import itertools
import re
import textwrap

import numpy as np
import pandas as pd

from jaxvam.annotations import Label
from jaxvam.data.keys import numbered
from jaxvam.families.shared_parts import GRADE_PART
from jaxvam.model.labels import Side, spell
from jaxvam.options.fitting import ModelOptions
from jaxvam.results import events
from jaxvam.results.cautions import NOT_A_MAXIMUM
from jaxvam.results.contrasts import INTEGRATED
from jaxvam.results.evidence.findings import Finding, table_of
from jaxvam.results.labels import axis_labels, measure_name
from jaxvam.results.parameters import parameter_table
from jaxvam.results.pooling import weight_matrix
from jaxvam.results.ratings.lasting import variance_share
from jaxvam.results.record import FitRecord
from jaxvam.results.remarks import remarks
from jaxvam.results.results import Results
from jaxvam.results.variances import share_table
from jaxvam.results.words import reworded, reworded_message
from jaxvam.tables.table import count_of

WIDTH = 96
MOST_SLOPES = 24  # beyond these, the summary has a line for each test, and none for each slope
MOST_CORRELATED = 12  # measures, for a square table of them to fit in a summary
INTERVALS_IN_WORDS = {
    "integrated": "95%, integrated over the uncertainty of the variances",
    "plug-in": "95%, plug-in: the estimated variances are taken as known",
}
STANDARDISED_UNITS = "ratings in points; coefficients and variances in each test's deviations"


class Text(str):
    """A string that a prompt shows as it is, without quotes and escapes."""

    def __repr__(self) -> str:
        return str(self)


def number(value: float) -> str:
    """Format a number with five significant digits, or whole if it is large."""
    return f"{value:.5g}" if abs(value) < 1e5 else f"{value:,.0f}"


def paragraph(text: str, indent: str = "") -> str:
    return textwrap.fill(text, WIDTH, initial_indent=indent, subsequent_indent=" " * len(indent))


def spelt(index: pd.Index) -> list[str]:
    """Return an index's labels as text, such as "math 3"."""
    return [spell(label) if index.nlevels > 1 else str(label) for label in index.tolist()]


def section(title: str, table: pd.DataFrame, index: bool = True) -> str:
    """Return a title with a table indented beneath it."""
    table = table.set_axis(spelt(table.index)) if table.index.nlevels > 1 else table
    body = table.rename_axis(None).to_string(float_format=number, na_rep="", index=index)
    lines = (f"  {line.rstrip()}" for line in body.splitlines())
    return "\n".join([title, *lines])


def _text_section(title: str, *texts: str, bullet: str = "  ") -> str:
    return "\n".join([title, *(paragraph(text, bullet) for text in texts if text)])


def headline(fit: Results) -> dict[str, str]:
    """Return the lines that begin a summary, by title: the model, the data and the search."""
    record, roster, tests = fit.record, fit.record.roster, fit.record.roster.tests
    has_scores = record.structure.has_scores
    lines = {"Model": fit.label}
    if has_scores and record.model.residual == ModelOptions.residual:  # the label names any other
        lines["Model"] += f", {record.model.residual} residuals"
    if not record.model.reml:
        lines["Model"] += ", maximum likelihood"
    if roster.events is not None and not roster.events.is_number:
        lines["Model"] += " (Laplace)"
    if has_scores:
        lines["Formula"] = roster.fixed.formula
    if roster.options.outcome_formula:
        lines["Outcome"] = roster.options.outcome_formula
    rated = roster.options.rated
    units = "teacher-years" if rated == "teacher" else f"{rated}-grade-years"
    if tests.grades is None or record.model.recurring:
        units = f"{rated}s"
    axes = ", ".join(count_of(len(labels), axis) for axis, labels in axis_labels(tests).items())
    lines["Data"] = (
        f"{fit.n_obs:,} {'scores' if has_scores else 'outcomes'}, "
        f"{len(roster.students):,} students, {record.n_teachers:,} {units}, {axes}"
    )
    if roster.options.accept:
        lines["Overruled"] = ", ".join(roster.options.accept)
    if tests.scales is not None:
        lines["Units"] = STANDARDISED_UNITS
    state = "converged" if fit.converged else "NOT CONVERGED"
    error = f" ± {fit.loglik_error:.2g} (Monte Carlo)" if fit.loglik_error else ""
    return lines | {
        "Search": f"{state} after {fit.n_iter} E-steps ({record.run.method}, {fit.solver} solver)",
        "Log-likelihood": f"{fit.loglik:.4f}{error}, {fit.n_parameters} parameters",
        "Criteria": f"AIC {fit.aic:.2f}, AICc {fit.aicc:.2f}, BIC {fit.bic:.2f}",
        "Intervals": INTERVALS_IN_WORDS[fit.intervals],
    }


def summarise(fit: Results, standard_errors: bool) -> Text:
    """Return the summary. With `standard_errors`, it may have to compute the information first.

    The text depends on the fit alone, and not on what has been asked of the fit before.
    """
    record = fit.record
    uncertainty = record.uncertainty("auto") if standard_errors else None
    warnings = fit.warnings
    if uncertainty is not None and not uncertainty.is_maximum:
        warnings.append(NOT_A_MAXIMUM)
    parts = ["\n".join(f"{title:<16}{text}" for title, text in headline(fit).items())]
    if warnings:
        parts.append(_text_section("Warnings", *dict.fromkeys(warnings), bullet="  ! "))
    if record.structure.has_scores:
        parts += _score_sections(fit)
    if (event := record.roster.options.event) is not None:
        parts += _event_sections(fit, events.ON_WHAT[event])
    notes = remarks(fit)
    if uncertainty is not None:
        if uncertainty.is_maximum:
            notes.append(f"The {uncertainty.information} information confirms a local maximum.")
        table = parameter_table(record, uncertainty)[["estimate", "std_error", "note"]]
        parts.append(section(f"Variance parameters ({uncertainty.information} information)", table))
    fates = (f"{count:,} {fate}" for fate, count in record.roster.origin.accounting.items())
    notes.append(f"Input rows: {'; '.join(fates)}.")
    notes += [reworded_message(record.roster, note) for note in record.roster.notes]
    return Text("\n\n".join([*parts, _text_section("Notes", *notes, bullet="  - ")]))


def _score_sections(fit: Results) -> list[str]:
    """Return the sections on the model of the scores."""
    parts = _fixed_effect_sections(fit)
    rated = fit.record.roster.options.rated
    for grouping, covariances in {rated: fit.teacher_cov, **fit.group_cov}.items():
        parts += _spread_sections(fit.record, grouping, covariances)
    parts += _share_sections(fit)
    if fit.fading is not None:
        text = f"Last year's effects enter a score with the coefficient {fit.fading:z.2f}."
        parts.append(_text_section(f"Fading of earlier {rated}s' effects", text))
    parts += [*_persistence_sections(fit), _residual_section(fit)]
    parts.append(section("Shares of score variance", share_table(fit.record).round(3)))
    if findings := [finding for finding in fit.cheap_checks if not finding.lack]:
        table = table_of(findings).set_index("check")[["estimate", "std_error", "verdict"]]
        parts.append(section("Checks of the ratings (validate has more)", table.round(3)))
    return parts


def _share_sections(fit: Results) -> list[str]:
    """Return a section for each part of a current effect, with its share of the variance."""
    record = fit.record
    shares = {"that a district's schools have in common": fit.district_share}
    if record.roster.options.rated == "teacher":
        shares["that a school's teachers have in common"] = fit.school_share
        shares["that lasts from year to year"] = fit.lasting_share
    else:
        if GRADE_PART in record.shared_members:
            shares["that stays with one grade"] = variance_share(record, GRADE_PART, "grade_share")
        shares["that all grades have in common, and that lasts"] = fit.lasting_share
    sections = [
        _text_section(f"Share of a current effect's variance {words}", shares_in_words(share))
        for words, share in shares.items()
        if share is not None
    ]
    if drift := drift_in_words(fit):
        sections[-1] = _text_section(sections[-1], drift)
    return sections


def _event_sections(fit: Results, event: str) -> list[str]:
    """Return the sections on the model of an outcome or of attendance, which `event` names."""
    roster = fit.record.roster
    units = f"in {events.units_in_words(fit.record)}"
    decimals = 3
    if events.is_number(fit.record):
        decimals = events.count_decimals(fit.record)
    else:
        units = f"on the probit, and {units}"
    table = events.spread_table(fit.record)
    table = table.round(dict.fromkeys(table, 3) | {"deviation": decimals})
    spread = section(reworded(roster, f"Teachers' effects on {event}: ") + units, table)
    fixed_effects = fit.fixed_effects.iloc[len(fit.record.roster.fixed.names) :]
    return [
        _text_section(spread, reworded(roster, events.in_words(fit.record))),
        section(f"Fixed effects on {event}", _with_p_values(fixed_effects)),
    ]


def checks_in_words(findings: list[Finding]) -> str:
    """Return a table of the checks of the ratings, and then each one's question and answer."""
    table = table_of(findings).set_index("check").round(3)
    table["verdict"] = table["verdict"].str.partition(":")[0]
    answers = (_text_section(finding.question, finding.answer) for finding in findings)
    return "\n\n".join([section("Checks of the ratings", table), *answers])


def _fixed_effect_sections(fit: Results) -> list[str]:
    """Return the scores' fixed effects. A district's many means stand in a grid, by year."""
    roster, encoding = fit.record.roster, fit.record.roster.fixed.encoding
    table = fit.fixed_effects.head(len(roster.fixed.names))
    if not (encoding.get("is_default") and roster.tests.has_subjects_or_grades):
        return [section("Fixed effects", _with_p_values(table))] if len(table) else []
    tests = [[level for _, level in product] for product in encoding["products"]]
    means = table["estimate"].head(len(tests)).set_axis(pd.MultiIndex.from_tuples(tests))
    means = means.unstack(sort=False).reindex(columns=encoding["covariates"][encoding["year"]])
    slopes = table.iloc[len(tests) :][["estimate", "std_error"]]
    if not len(slopes):
        return [section("Fixed effects: the mean score, by year", means)]
    title = "Fixed effects: slopes on earlier scores"
    if fit.record.is_corrected:
        title += ", corrected for their errors"
    if len(slopes) > MOST_SLOPES:
        title += " (fixed_effects has each one)"
        slopes = _slopes_by_test(fit, len(tests))
    intercepts = section("Fixed effects: intercepts, by year", means.mask(means.abs() < 1e-10, 0.0))
    return [intercepts, section(title, slopes)]


def _slopes_by_test(fit: Results, n_means: int) -> pd.DataFrame:
    """Count the slopes of each subject and stage, and name the one furthest from 0 in errors."""
    roster, scores = fit.record.roster, fit.record.roster.scores
    x, table = roster.fixed.x, fit.fixed_effects
    n_stages = len(roster.tests.stages)
    measures, measure = numbered(scores.subject * n_stages + scores.stage)
    of_measure = weight_matrix(1.0, measure, np.arange(len(scores)), (len(measures), len(scores)))
    rows = {}
    for code, is_met in zip(measures, (of_measure @ abs(x.rest)).toarray() > 0, strict=True):
        columns = x.places[x.n_cells :][is_met]
        if len(met := table.iloc[columns[columns >= n_means]]):
            clearest = met.iloc[met["z"].abs().argmax()]
            term = re.sub(r"^(C\([^)]*\)\[[^]]*\]:)+", "", clearest.name)
            name = measure_name(roster.tests, *divmod(code, n_stages))
            rows[name] = (
                len(met),
                term,
                *clearest[["estimate", "std_error"]].astype(float).round(3),
            )
    columns = ["slopes", "the clearest", "estimate", "std_error"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns)


def _with_p_values(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table of fixed effects as it is printed, with its p-values as text."""
    p_values = table["p_value"].map(lambda p: "<0.0001" if p < 1e-4 else f"{p:.4f}")
    return table.assign(p_value=p_values).drop(columns=list(INTEGRATED), errors="ignore")


def _spread_sections(
    record: FitRecord, grouping: str, covariances: dict[Label, pd.DataFrame]
) -> list[str]:
    """Return the deviations of a grouping's effects, and their correlations between subjects."""
    word = record.roster.tests.stage_word
    zero = 1e-6 * np.sqrt(np.diag(record.residual_cov)).min()  # the search stays just above 0
    deviations: dict[Side, pd.Series] = {}
    correlations: dict[str, dict[Label, float]] = {}
    for stage, covariance in covariances.items():
        name = "all" if stage is None else stage
        deviation = pd.Series(np.sqrt(np.diag(covariance)), covariance.index)
        if covariance.index.nlevels == 1:
            deviations[None, name] = deviation
            continue
        for subject, in_subject in deviation.groupby(level=0, sort=False):
            deviations[subject, name] = in_subject.droplevel(0)
        current = covariance.index[~covariance.index.get_level_values(0).duplicated()]
        for pair in itertools.combinations(current, 2):
            sizes = deviation[list(pair)].to_numpy()
            if min(sizes) > zero and covariance.loc[pair]:
                subjects = " and ".join(str(subject) for subject, _ in pair)
                correlations.setdefault(subjects, {})[name] = covariance.loc[pair] / sizes.prod()
    by_subject = sorted(deviations, key=lambda side: record.labels.subjects.index(side[0]))
    rows = {spell(side): deviations[side].rename(str) for side in by_subject}
    table = pd.concat(rows, axis=1, sort=False).T.rename_axis(columns=None)
    axes = "by years since contact" if None in covariances else f"by their {word} and the score's"
    if len(rows) > MOST_CORRELATED and all(len(row) == 1 for row in rows.values()):
        # With only current effects, that table is a long diagonal.
        by_test = pd.Series({side: deviations[side].iloc[0] for side in by_subject})
        table = by_test.unstack().rename(lambda subject: "all" if pd.isna(subject) else subject)
        axes = f"by subject and {word}"
    title = f"Standard deviation of {grouping} effects, {axes}"
    parts = [section(title, table.mask(table < zero, 0.0))]
    if len(table := pd.DataFrame(correlations).dropna(how="all")):
        title = f"Correlation of a {grouping}'s current effects in two subjects, by {word}"
        parts.append(section(title, table.round(3)))
    return parts


def shares_in_words(shares: pd.Series | float | None) -> str:
    """List a part's share of the effects' variance in each subject, if the model has that part."""
    if isinstance(shares, pd.Series):
        return ", ".join(f"{share:.1%} in {subject}" for subject, share in shares.dropna().items())
    return "" if shares is None else f"{shares:.1%}"


def drift_in_words(fit: Results) -> str:
    if fit.drift is None or np.isnan(fit.drift):
        return ""
    return f"That part drifts: it correlates {fit.drift:.2f} from one year to the next."


def _persistence_sections(fit: Results) -> list[str]:
    """Return the table of α by stage and years since, unless the model fixes every α."""
    tests = fit.record.roster.tests
    later = fit.persistence[fit.persistence["years_since"] > 0]
    terms = (term for term in fit.record.structure.terms if term.grouping == "teacher")
    if not len(later) or not any(t.has_persistence or t.model.has_later_effects for t in terms):
        return []
    keys = [tests.stage_word]
    if tests.subjects is not None:
        keys.insert(0, "subject")
        later = later.sort_values("subject", kind="stable")
    rows = {}
    for labels, part in later.groupby(keys, sort=False, dropna=False):
        name = " ".join("all" if pd.isna(label) else str(label) for label in labels)
        rows[name] = part.set_index("years_since")["alpha"]
    table = pd.concat(rows, axis=1).sort_index().T.rename_axis(columns=None).round(3)
    if tests.has_subjects_or_grades:
        table = table.dropna(axis=1, how="all")
    title = "Persistence: the part of a current effect that is left (columns: years since)"
    return [section(title, table)]


def _residual_section(fit: Results) -> str:
    """Return the residual covariance. A district's is large, and is shown as correlations."""
    if not fit.record.roster.tests.has_subjects_or_grades:
        return section("Residual covariance", fit.residual_cov)
    if len(fit.residual_cov) > MOST_CORRELATED:
        deviations = pd.Series(np.sqrt(np.diag(fit.residual_cov)), fit.residual_cov.index)
        table = deviations.unstack() if deviations.index.nlevels > 1 else deviations.to_frame("sd")
        return section(
            "Residual standard deviations (residual_corr has the correlations)",
            table.rename_axis(columns=None).round(3),
        )
    table = fit.residual_corr.round(2).mask(~np.tri(len(fit.residual_cov), dtype=bool))
    table = table.set_axis(table.index.get_level_values(-1).rename(None), axis=1).iloc[:, :-1]
    table.insert(0, "sd", np.sqrt(np.diag(fit.residual_cov)))
    return section("Residual standard deviations and correlations (columns: as the rows)", table)
