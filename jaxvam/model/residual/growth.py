"""A variance for each measure, and for each student an intercept and a slope in each subject."""

from jaxvam.model.residual.intercept import Intercept


class Growth(Intercept):
    name = "growth"
    simpler = ("ar1", "intercept")
    within = {"unstructured": False}
    fewest_years = 3
    student_effects = ("intercept", "slope")
    uses_gaps = True
    example_student = ((0.3, 0.03), (0.03, 0.25))


MODEL = Growth
