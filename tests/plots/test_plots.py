"""What each plot draws."""

import copy
import dataclasses
import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jaxvam
from jaxvam import DataError, plots

SCHOOLS = {"school": "ZP"}
OF_ONE_FIT = [
    plots.caterpillar,
    plots.persistence,
    plots.teacher_correlation,
    plots.residual_correlation,
    plots.residual_qq,
    plots.residual_fitted,
    plots.convergence,
]


@pytest.fixture(scope="module")
def fit():
    return jaxvam.fit(jaxvam.simulate(n_students=600, groups=SCHOOLS).data, groups=SCHOOLS)


@pytest.fixture(scope="module")
def recurring():
    model = {"persistence": "ZP", "recurring": True, "slopes": "a$b$"}
    data = jaxvam.simulate(n_students=300, n_years=2, **model).data
    return jaxvam.fit(data.assign(teacher=r"$\nocommand " + data["teacher"] + "$"), **model)


@pytest.fixture(scope="module")
def one_year():
    return jaxvam.fit(jaxvam.simulate(n_students=300, n_years=1).data)


@pytest.fixture(scope="module")
def vanished(fit):
    """The fit with every teacher variance at zero."""
    record = fit._record
    theta, ranks = record.estimates.theta.copy(), list(record.estimates.ranks)
    factors = [block for block in record.structure.blocks if block.kind == "factor"]
    for term in record.structure.terms:
        if term.grouping == "teacher":
            theta[term.factor.index] *= 1e-9
            ranks[factors.index(term.factor)] = 0
    return altered(fit, theta=theta, ranks=ranks)


@pytest.fixture
def ax():
    return Figure().add_subplot()


def altered(fit, **changes):
    estimates = dataclasses.replace(fit._record.estimates, **changes)
    return jaxvam.Fit(dataclasses.replace(fit._record, estimates=estimates))


def svg(ax):
    written = io.StringIO()
    with plt.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(written, format="svg")
    return written.getvalue()


def intervals(ax):
    """The lower and upper ends drawn above, across and below the average."""
    return [line.get_ydata().reshape(-1, 3)[:, :2] for line in ax.lines[:3]]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("model", ["recurring", "one_year", "vanished"])
@pytest.mark.parametrize("plot", OF_ONE_FIT)
def test_every_plot_draws_every_model(plot, model, ax, request):
    assert plot(request.getfixturevalue(model), ax=ax) is ax
    assert ax.get_ylabel() in svg(ax)


def test_a_plot_makes_axes_when_given_none(fit):
    plt.switch_backend("agg")
    assert plots.convergence(fit).figure is plt.gcf()
    plt.close()


@pytest.mark.parametrize("years_since", [0, 1])
def test_caterpillar_colours_each_interval_by_its_side(fit, ax, years_since):
    plots.caterpillar(fit, 2, years_since=years_since, ax=ax)
    table = fit.teacher_effects.query("year == 2 and years_since == @years_since")
    table = table.sort_values("estimate")
    sides = ["lower > 0", "lower <= 0 <= upper", "upper < 0"]
    for drawn, side, label in zip(intervals(ax), sides, legend(ax), strict=True):
        np.testing.assert_array_equal(drawn, table.query(side)[["lower", "upper"]])
        assert label.endswith(f"({len(drawn)})")
    np.testing.assert_array_equal(ax.lines[3].get_ydata(), table["estimate"])
    assert [label.get_text() for label in ax.get_xticklabels()] == table["teacher"].tolist()


def test_caterpillar_of_a_group(fit, ax):
    plots.caterpillar(fit, group="school", ax=ax)
    expected = np.sort(fit.group_effects["school"]["estimate"])
    np.testing.assert_array_equal(ax.lines[3].get_ydata(), expected)


def test_caterpillar_leaves_out_small_classes(fit, ax):
    plots.caterpillar(fit, min_students=24, ax=ax)
    current = fit.teacher_effects.query("years_since == 0")
    assert 0 < sum(map(len, intervals(ax))) == (current["n_scored"] >= 24).sum() < len(current)
    empty = plots.caterpillar(fit, min_students=99, ax=Figure().add_subplot())
    assert not empty.lines and "None has 99 scored students" in svg(empty)


def test_caterpillar_thins_a_large_district_and_keeps_its_extremes(fit, ax):
    large, estimate = copy.copy(fit), np.linspace(-3, 3, 30_000)
    columns = {"estimate": estimate, "lower": estimate - 1, "upper": estimate + 1}
    large.teacher_effects = pd.DataFrame(columns).assign(years_since=0, n_scored=20)
    plots.caterpillar(large, ax=ax)
    drawn = np.vstack(intervals(ax))
    assert (len(drawn), drawn.min(), drawn.max()) == (2000, -4, 4)
    assert legend(ax)[0] == "Above average (10,000)"


def test_dollar_signs_stay_text(recurring, ax):
    assert recurring.teacher_effects["teacher"][0] in svg(plots.caterpillar(recurring, ax=ax))
    assert ">a$b$<" in svg(plots.teacher_correlation(recurring, ax=Figure().add_subplot()))


def test_persistence_has_a_line_for_each_year_with_a_later_one(fit, ax):
    plots.persistence(fit, ax=ax)
    assert legend(ax) == ["Taught in year 1", "Taught in year 2"]
    first = fit.persistence.query("year == 1")
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), first[["years_since", "alpha"]])


def test_heat_maps_hold_the_correlations(fit):
    for ax, expected in [
        (plots.teacher_correlation(fit, 2, ax=Figure().add_subplot()), fit.teacher_corr[2]),
        (plots.residual_correlation(fit, ax=Figure().add_subplot()), fit.residual_corr),
    ]:
        np.testing.assert_allclose(ax.images[0].get_array(), expected)
        assert [label.get_text() for label in ax.get_xticklabels()] == [*map(str, expected)]
        assert ax.texts[1].get_text() == f"{expected.iloc[0, 1]:.2f}"


def test_a_zero_variance_has_no_persistence_or_correlation(vanished, ax):
    assert vanished.persistence["alpha"].isna().any()
    assert "the variance is zero" in svg(plots.persistence(vanished, ax=ax))
    cells = plots.teacher_correlation(vanished, ax=Figure().add_subplot()).texts
    assert {cell.get_text() for cell in cells} == {"–"}


def test_qq_plot_sets_sorted_residuals_against_normal_quantiles(fit, ax):
    x, y = plots.residual_qq(fit, ax=ax).lines[0].get_data()
    np.testing.assert_array_equal(y, np.sort(fit.residuals["scaled"].dropna()))
    np.testing.assert_allclose(stats.norm.cdf(x) * fit.n_obs, np.arange(fit.n_obs) + 0.5)


def test_residuals_stand_at_their_fitted_values(fit, ax):
    drawn = plots.residual_fitted(fit, "conditional", ax=ax).lines[0].get_xydata()
    expected = pd.concat([fit.fitted, fit.residuals["conditional"]], axis=1).dropna()
    assert sorted(drawn.tolist()) == sorted(expected.to_numpy().tolist())


@pytest.mark.parametrize("plot", [plots.residual_qq, plots.residual_fitted])
def test_pooled_residuals_show_no_single_score(plot, fit, ax):
    means = plot(fit, group_size=100, ax=ax).lines[0].get_ydata()
    assert len(means) == fit.n_obs // 100
    assert not np.isin(means, fit.residuals["scaled"]).any()
    assert means.mean() == pytest.approx(fit.residuals["scaled"].mean(), abs=0.01)
    assert not plot(fit, group_size=fit.n_obs + 1, ax=Figure().add_subplot()).lines


def test_convergence_shows_the_gap_rejected_steps_and_failure(fit, ax):
    first, *_, last = fit._record.estimates.history
    rejected = first._replace(trial_loglik=last.loglik - 500, accepted=False)
    plots.convergence(altered(fit, history=[first, rejected, last], converged=False), ax=ax)
    gap = last.loglik - first.loglik
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[1, gap], [2, gap], [3, 0]])
    np.testing.assert_allclose(ax.lines[1].get_xydata(), [[2, 500]])
    assert ax.get_title() == "Not converged"


@pytest.mark.parametrize(
    ("plot", "column"),
    [(plots.compare_effects, "estimate"), (plots.compare_std_errors, "std_error")],
)
def test_comparisons_pair_each_teacher_with_themselves(plot, column, fit, ax):
    other, table = copy.copy(fit), fit.teacher_effects
    other.teacher_effects = table.assign(**{column: 2 * table[column]}).iloc[::-1]
    x, y = plot(fit, other, year=3, ax=ax).lines[0].get_data()
    np.testing.assert_array_equal(np.sort(x), np.sort(table.query("year == 3")[column]))
    np.testing.assert_array_equal(y, 2 * x)
    assert legend(ax) == ["GP +school:ZP (2), r = 1.000"]


def test_bias_plot_holds_every_permutation_and_the_observed_value(fit, ax):
    test = fit.bias_test(n_permutations=300)
    plots.bias_test(test, "C(year)[2]", ax=ax)
    assert ax.patches[0].get_data().values.sum() == 300
    assert ax.lines[0].get_xdata()[0] == test.table.loc["C(year)[2]", "bias"]


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda fit, _: plots.caterpillar(fit, 9), "no year 9"),
        (lambda fit, _: plots.caterpillar(fit, 3, years_since=1), "Use one of 0"),
        (lambda fit, _: plots.caterpillar(fit, group="district"), "'school'"),
        (lambda fit, _: plots.caterpillar(fit.teacher_effects), "not of a DataFrame"),
        (lambda fit, _: plots.residual_qq(fit, "raw"), "'scaled'"),
        (lambda fit, _: plots.compare_effects(fit), "two or more"),
        (lambda fit, _: plots.bias_test(fit), r"fit.bias_test\(\)"),
        (lambda fit, recurring: plots.compare_effects(fit, recurring), "no teacher in common"),
        (lambda _, recurring: plots.caterpillar(recurring, 1), "Leave out year="),
        (
            lambda _, recurring: plots.caterpillar(recurring, group="school"),
            r"no grouping.*groups= are \[\]",
        ),
        (lambda _, recurring: plots.teacher_correlation(recurring, 1), "Leave out year="),
    ],
)
def test_refusals_name_the_remedy(draw, message, fit, recurring):
    with pytest.raises(DataError, match=message):
        draw(fit, recurring)


@pytest.mark.parametrize(
    ("model", "text"),
    [("recurring", "First year"), ("one_year", "1 year"), ("vanished", 'class="undefined"')],
)
def test_the_report_takes_these_models_too(model, text, request, tmp_path):
    request.getfixturevalue(model).report(tmp_path / "report.html")
    assert text in (tmp_path / "report.html").read_text("utf-8")
