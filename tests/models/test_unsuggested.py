"""The references again, without the grids that their models suggest. The study `error_estimates` runs any row."""

import pytest

import dto
from comparisons.error_estimates import unsuggested
from dto.calculus.form import normal_form
from dto.planning.methods import default_indirect
from tests.models.test_references import ROWS

SUGGESTING = ("ddft", "exact", "opinion", "swarm", "semilinear", "poisson", "state-bound-disc")
HARDEST = {row["model"]: row for row in reversed(ROWS) if row["model"].startswith(SUGGESTING)}  # the least β is first
DENSE = ("3d", "wells", "swarm", "flatten-2d", "form-2d")  # IPOPT takes 15 s to over a minute on each


@pytest.mark.slow
@pytest.mark.filterwarnings("error::dto.DtoWarning")
@pytest.mark.parametrize(
    ("model", "route"),
    [(model, "otd") for model in HARDEST] + [(model, "dto") for model in HARDEST if not any(w in model for w in DENSE)],
)
def test_a_plain_solve_meets_the_reference(model, route):
    problem = unsuggested(model, HARDEST[model]["parameters"])
    solution = dto.solve(problem, "ipopt" if route == "dto" else default_indirect(normal_form(problem)))
    assert solution.cost == pytest.approx(float(HARDEST[model]["cost"]), rel=2e-3)
    assert solution.error_estimate <= 1e-3
