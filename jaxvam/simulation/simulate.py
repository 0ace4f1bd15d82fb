"""`jaxvam.simulate`, which draws scores from a known model and keeps the truth beside them."""

from collections.abc import Iterable, Mapping, Sequence

from numpy.typing import ArrayLike

from jaxvam.annotations import Label
from jaxvam.errors import no_effect, warn
from jaxvam.model.persistence import find_persistence
from jaxvam.options.fitting import USUAL_PERSISTENCE, ModelOptions, require_count
from jaxvam.options.parsing import column_names
from jaxvam.simulation import arguments, truth
from jaxvam.simulation.district import build_district
from jaxvam.simulation.draw import Simulation, draw
from jaxvam.simulation.events import ATTENDANCE, OUTCOME

N_YEARS = 3
MISSING = 0.05
MOBILITY = 0.15


def simulate(
    persistence: str = "GP",
    residual: str = "unstructured",
    *,
    n_students: int = 1500,
    n_years: int = N_YEARS,
    years: Iterable[float] | None = None,
    grades: Iterable[int] | None = None,
    subjects: str | Sequence[str] | None = None,
    across_subjects: str = "correlated",
    class_size: int = 25,
    classes_per_school: int = 3,
    mobility: float = MOBILITY,
    missing: float = MISSING,
    groups: Mapping[str, str] | None = None,
    recurring: bool = False,
    slopes: str | Sequence[str] = (),
    teacher_cov: Mapping[Label, ArrayLike] | None = None,
    residual_cov: ArrayLike | None = None,
    means: ArrayLike | None = None,
    seed: int = 0,
    lasting: float = 0.0,
    drift: float = 1.0,
    intake: float = 0.0,
    tracking: float = 0.0,
    error: float = 0.0,
    leaving: float = 0.0,
    shared: float = 0.0,
    districts: int = 1,
    secondary: int | None = None,
    outcome: bool | float = False,
    absence: bool | float = False,
) -> Simulation:
    """Make up a school district, and draw its scores from a value-added model.

    By default the variance of a test's scores is near 1.

    Args:
        persistence, residual, recurring, across_subjects: The true model, as in `jaxvam.fit`.
        n_students: The number of students in each cohort.
        n_years: The number of years in the data.
        years: Increasing numbers that label and space the years, in place of 1 to `n_years`.
        grades: Increasing whole numbers. Every year then has a cohort in each grade. By default
            there is one cohort.
        subjects: Their names. The data then has a row for each student, year and subject, and a
            teacher has all of a class's subjects.
        class_size, classes_per_school: Each school deals its students into classes anew each year.
        mobility: The chance that a student is sent to a random school between two years.
        missing: The chance that a score is missing. Its row stays, with its teacher.
        groups: `{"school": persistence}` adds schools' effects, which persist as that model says.
        slopes: Names for standard-normal student covariates, each with a random slope per teacher
            and no fixed effect. A slope persists as the teacher's effect does, except where later
            effects are no multiples of the current one, as under GP: there it acts for one year.
        teacher_cov: The true covariances of a teacher's effects, laid out as a fit's `teacher_cov`.
        residual_cov: The true covariance of a student's scores given the teachers, laid out as a
            fit's `residual_cov`. It takes the place of `residual`.
        means: The true mean score for each row of `residual_cov`.
        seed: The same seed gives the same roster and the same scores.
        lasting: The share of a current effect's variance that stays with the teacher. Teachers then
            keep their IDs and grades, except that an eighth are replaced each year.
        drift: The correlation of that lasting part from one year to the next.
        intake: The standard deviation between schools of what their students bring; 0.4 is usual.
        tracking: A school fills its classes in an order that has this correlation with last year's
            true scores.
        error: The typical standard deviation of measurement error, which is larger at a test's
            ends. The column `csem` has each score's. `residual_cov` is then that of true scores.
        leaving: The chance that a student leaves between two years. A newcomer takes the seat.
        shared: The chance that a student has two teachers in a year. The result then has `links`.
        districts: The number of districts that the schools fall into. Four moves in five stay
            within one.
        secondary: The grade from which four schools feed one, whose teachers have one subject.
        outcome: Adds the column `passed`, a later 1 or 0 for each student, which depends on their
            scores and all their teachers. A number is the standard deviation of the teachers'
            effects on it, and True is 0.2.
        absence: Makes weak students, and those of weak teachers, miss more tests. This takes the
            place of `missing`. A number is as for `outcome`, and True is 0.5.

    Returns:
        A simulation. Its `data` is ready for `jaxvam.fit`, and `redraw(seed)` gives new scores for
        the same roster. It has the truth under the names that a fit uses, such as
        `teacher_effects` and `residual_cov`.
    """
    lasting = arguments.read_fraction("lasting", lasting)
    groups = {} if groups is None else groups
    model = ModelOptions(
        persistence, residual, False, groups, recurring, across_subjects, lasting=lasting > 0
    )
    calendar = arguments.read_calendar(n_years, years, grades, subjects)
    settings = arguments.Settings(
        model=model,
        calendar=calendar,
        n_students=require_count("n_students", n_students, 1),
        class_size=require_count("class_size", class_size, 1),
        classes_per_school=require_count("classes_per_school", classes_per_school, 1),
        districts=require_count("districts", districts, 1),
        is_secondary=arguments.read_secondary(secondary, calendar),
        slopes=column_names("slopes", slopes),
        mobility=arguments.read_fraction("mobility", mobility),
        missing=arguments.read_fraction("missing", missing),
        lasting=lasting,
        drift=arguments.read_fraction("drift", drift),
        intake=arguments.read_deviation("intake", intake),
        tracking=arguments.read_fraction("tracking", tracking),
        error=arguments.read_deviation("error", error),
        leaving=arguments.read_fraction("leaving", leaving),
        shared=arguments.read_fraction("shared", shared),
        outcome=arguments.read_optional_deviation("outcome", outcome, OUTCOME.teacher_sd),
        absence=arguments.read_optional_deviation("absence", absence, ATTENDANCE.teacher_sd),
    )
    seed = require_count("seed", seed, 0)
    covariances = truth.teacher_covariances(settings, teacher_cov)
    _warn_of_idle_arguments(settings, n_years, has_residual_cov=residual_cov is not None)
    means, residual_cov = truth.score_distribution(settings, means, residual_cov)
    return draw(build_district(settings, covariances, means, residual_cov, seed), seed)


def _warn_of_idle_arguments(
    settings: arguments.Settings, n_years: int, has_residual_cov: bool
) -> None:
    """Warn of each argument that is not at its default, and that another one overrules."""

    def warn_if(is_idle: bool, argument: str, cause: str) -> None:
        if is_idle:
            warn(no_effect(f"{argument}=", cause))

    model, calendar = settings.model, settings.calendar
    one_class = settings.classes_per_school == 1
    sets_residual = model.residual != ModelOptions.residual
    is_independent = model.across_subjects == "independent"
    sets_missing = settings.missing not in (0, MISSING)
    warn_if(n_years not in (N_YEARS, len(calendar.years)), "n_years", "years= is given")
    warn_if(sets_residual and has_residual_cov, "residual", "residual_cov= is given")
    warn_if(is_independent and calendar.n_subjects == 1, "across_subjects", "there is one subject")
    warn_if(sets_missing and settings.absence is not None, "missing", "absence= is given")
    one_stage = len(calendar.stages) == 1
    one_school = settings.n_students <= settings.class_size * settings.classes_per_school
    sets_mobility = settings.mobility not in (0, MOBILITY)
    persists = (
        model.persistence != USUAL_PERSISTENCE and find_persistence(model.persistence).persists
    )
    warn_if(persists and one_stage, "persistence", "there is no later year")
    warn_if(settings.leaving > 0 and one_stage, "leaving", "there is no later year")
    warn_if(settings.lasting > 0 and len(calendar.years) == 1, "lasting", "there is no other year")
    warn_if(sets_mobility and (one_stage or one_school), "mobility", "there is nowhere to move to")
    warn_if(settings.drift < 1 and not settings.lasting, "drift", "there is no lasting=")
    warn_if(settings.tracking > 0 and one_class, "tracking", "a school has one class")
    warn_if(settings.shared > 0 and one_class, "shared", "a school has one class")
