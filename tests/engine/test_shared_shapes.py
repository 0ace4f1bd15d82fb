"""Small rosters of like size share their compiled programs, and the padding changes no result."""

import jax
import pandas as pd
import pytest
from support import assert_close, case, plug_in_fit, quiet_plug_in_fit

import jaxvam
from jaxvam.solvers import padding

DISTRICT = {"grades": [3, 4], "subjects": ["m", "r"], "n_years": 2, "mobility": 0.3}


@pytest.fixture(autouse=True)
def nothing_compiled_yet():
    padding._compiled_for.cache_clear()


def test_many_rosters_compile_a_few_times():
    compiled = []

    def listen(event, seconds, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            compiled.append(fun_name)

    rosters = [jaxvam.simulate(n_students=400 + 7 * n, seed=n).data for n in range(10)]
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        fits = [plug_in_fit(data, persistence="CP") for data in rosters]
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert len({fit._record.engine.problem.chunks.rest.shape for fit in fits}) <= 3
    assert 1 <= compiled.count("jit(e_step)") <= 3
    for n in (0, 4):  # a roster keeps its shapes, and so its last digit
        assert plug_in_fit(rosters[n], persistence="CP").teacher_effects.equals(
            fits[n].teacher_effects
        )


UNFINISHED = {"accept": "out-of-steps"}  # so that a fit of a few steps still rates


def results(data, **options):
    fit = quiet_plug_in_fit(data, **options)
    tables = [fit.teacher_effects, fit.fixed_effects, fit.ratings(), fit.ratings(by="year")]
    if options.get("method") != "em":
        tables.append(fit.variance_parameters())
    if options.get("reml"):
        tables.append(fit.refit(fit.simulate(3)).loglik.to_frame())
    return fit, tables


@pytest.mark.parametrize(
    ("layout", "options"),
    [
        case({}, {"persistence": "GP", "solver": "cholmod"}),
        case(
            {}, {"persistence": "CP", "solver": "dense", "method": "em", "max_iter": 4} | UNFINISHED
        ),
        case({}, {"persistence": "ZP", "solver": "dense", "reml": True}, usual=False),
        case({}, {"persistence": "ZP", "intervals": "integrated"}, usual=False),
        case(DISTRICT, {"persistence": "CP", "subject": "subject", "grade": "grade"}, usual=False),
    ],
)
def test_padding_changes_nothing(layout, options):
    data = jaxvam.simulate("CP", n_students=330, class_size=15, **layout).data
    plain, expected = results(data, **options)
    padding._compiled_for.cache_clear()
    quiet_plug_in_fit(data[data["student"] % 9 > 0], **options | {"max_iter": 1})
    padded, found = results(data, **options)
    assert padded._record.engine.problem.n_units > plain._record.engine.problem.n_units
    # At one θ: an M-step's line search ends where rounding decides, some 1e-8 apart.
    theta = plain._record.estimates.theta
    assert_close(
        *(each._record.engine.evaluate(theta)[0].loglik for each in (padded, plain)), 1e-12
    )
    for ours, right in zip(found, expected, strict=True):
        pd.testing.assert_frame_equal(ours, right, rtol=1e-6, atol=1e-8)


def test_a_roster_of_another_size_is_not_padded():
    def lengths(links):
        return padding.shared_padding(
            "model", padding.Padding({"links": links, "pairs": 10})
        ).lengths["links"]

    assert [lengths(n) for n in (1000, 900, 1100, 1200, 300, 1000)] == [
        1000,
        1000,
        1426,
        1426,
        300,
        1000,
    ]


def test_one_model_with_and_without_errors():
    data = jaxvam.simulate("ZP", n_students=300, error=0.3).data
    plain = plug_in_fit(data, persistence="ZP")
    assert plug_in_fit(data, persistence="ZP", error="csem").loglik > plain.loglik
