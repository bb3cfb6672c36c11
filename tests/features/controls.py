"""One problem for each kind of control."""

from sympy import Matrix, cos, exp, pi, sin

import dto
from dto import div, dt, grad, integral, laplace, time_integral
from tests.features.cases import BETA, END, START, A, B, C, Case, D, K, new_problem, quadrature, second


def _chosen(problem):
    """A state and an adjoint, both level at the bottom and top. The adjoint vanishes on the left and at the end."""
    x, t = problem.x, problem.t
    across = 1 + cos(pi * (x[1] - C) / (D - C)) / 3 if len(x) > 1 else 1
    if problem.time is None:
        return (1 + sin(x[0]) / 2) * across, sin(x[0] - A) * across / 4
    return (1 + sin(x[0] + t) / 2) * across, sin(x[0] - A) * sin(END - t) * across / 4


def boundary(kind, dimension=1, steady=False):
    """y_t − KΔy = f, controlled on the right. Then −q_t − KΔq = y − ŷ.

    With y = u there, q = 0 and β(u − û) = K ∂q/∂n. With the outflow h(y, u) and the cost ∮ g y there,
    K ∂q/∂n + q ∂h/∂y = g and β(u − û) = q ∂h/∂u.
    """
    problem = new_problem(dimension, steady)
    x, t = problem.x, problem.t
    best, q = _chosen(problem)
    q *= (B - x[0]) if kind == "dirichlet" else 1
    y = problem.state("y", **({"guess": 1} if steady else {"initial": best.subs(t, START)}))
    u = problem.control("u", on="right")
    problem.equation((0 if steady else dt(y)) - K * laplace(y), best.diff(t) - K * second(best, x))
    problem.dirichlet(y, best, on="left")
    if dimension > 1:
        problem.neumann(y, 0, on=["bottom", "top"])
    slope, pull = best.diff(x[0]), K * q.diff(x[0])
    if kind == "dirichlet":
        problem.dirichlet(y, u, on="right")
        control, price, excess = best, 0, pull / BETA
    elif kind == "neumann":
        problem.neumann(y, u, on="right")
        control, price, excess = slope, pull, -K * q / BETA
    elif kind == "robin":
        problem.neumann(y, 2 * (u - y), on="right")
        control, price, excess = best + slope / 2, pull + 2 * K * q, -2 * K * q / BETA
    else:
        problem.flux(y, y**4 / 5 - u * y, on="right")
        control = best**3 / 5 + K * slope / best
        price, excess = pull + q * (4 * best**3 / 5 - control), -q * best / BETA
    misfit = -q.diff(t) - K * second(q, x)
    wall = BETA * (u - control + excess) ** 2 / 2 + price * y
    problem.minimize(integral((y - best + misfit) ** 2) / 2 + integral(wall, on="right"))
    on_wall = (BETA * excess**2 / 2 + price * best).subs(x[0], B) / (B - A)
    cost = quadrature(problem, misfit**2 / 2 + on_wall)
    return Case(problem, cost, {"y": best, "u": control.subs(x[0], B)}, {"y": q})


def varying(varies, dimension=1):
    """y_t − KΔy + y³ = f + b u. Then β(u − û) + b q = 0, averaged over whatever u does not vary with."""
    problem = new_problem(dimension)
    x, t = problem.x, problem.t
    best = _chosen(problem)[0]
    in_space, in_time, gain = sin(pi * (x[0] - A) / (B - A)), END - t, 1.5
    q = in_space * in_time / 4
    mean_space, mean_time = 2 / pi, (END - START) / 2
    control, mean = {
        "time": (cos(t), mean_space * in_time / 4),
        "space": (cos(x[0]), in_space * mean_time / 4),
        "constant": (0.8, mean_space * mean_time / 4),
    }[varies]
    y = problem.state("y", initial=best.subs(t, START))
    u = problem.control("u", varies=varies)
    source = best.diff(t) - K * second(best, x) + best**3 - gain * control
    problem.equation(dt(y) - K * laplace(y) + y**3, source + gain * u)
    problem.dirichlet(y, best, on=["left", "right"])
    if dimension > 1:
        problem.neumann(y, 0, on=["bottom", "top"])
    misfit, excess = -q.diff(t) - K * second(q, x) + 3 * best**2 * q, -gain * mean / BETA
    problem.minimize(integral((y - best + misfit) ** 2 + BETA * (u - control + excess) ** 2) / 2)
    cost = quadrature(problem, misfit**2 + BETA * excess**2) / 2
    return Case(problem, cost, {"y": best, "u": control}, {"y": q})


def initial(varies="space"):
    """2y_t − KΔy = f with y = u·shape at the start. Then β(u − û) + 2 q·shape = 0 there, averaged for a constant u."""
    problem = new_problem()
    x, t = problem.x[0], problem.t
    wave = cos(pi * (x - A) / (B - A))
    best, q = (2 + wave) * exp(START - t), (1 + wave) * (END - t) / 4
    if varies == "space":
        shape, control, excess = 1, 2 + wave, -2 * q.subs(t, START) / BETA
    else:
        shape, control, excess = (2 + wave) / 3, 3.0, -2 * (END - START) / 4 * 2.5 / 3 / BETA
    u = problem.control("u", varies=varies)
    y = problem.state("y", initial=u * shape)
    problem.equation(2 * dt(y) - K * laplace(y), 2 * best.diff(t) - K * best.diff(x, 2))
    problem.neumann(y, 0)
    misfit = -2 * q.diff(t) - K * q.diff(x, 2)
    problem.minimize(
        integral((y - best + misfit) ** 2) / 2 + BETA * integral((u - control + excess) ** 2, at=START) / 2
    )
    cost = quadrature(problem, misfit**2 + BETA * excess**2 / (END - START)) / 2
    return Case(problem, cost, {"y": best, "u": control}, {"y": q})


def coefficient():
    """A conductivity that varies in space: −div(u∇y) = f. Then −div(u∇q) = y − ŷ and β(u − û) = ∇q·∇y."""
    problem = new_problem(steady=True)
    x = problem.x[0]
    best, q, control = x + sin(x) / 2, sin(pi * (x - A) / (B - A)) / 40, 1 + x / 4
    y, u = problem.state("y"), problem.control("u")
    problem.equation(-div(u * grad(y)), -(control * best.diff(x)).diff(x))
    problem.dirichlet(y, best)
    misfit, excess = -(control * q.diff(x)).diff(x), q.diff(x) * best.diff(x) / BETA
    problem.minimize(integral((y - best + misfit) ** 2 + BETA * (u - control + excess) ** 2) / 2)
    return Case(problem, quadrature(problem, misfit**2 + BETA * excess**2) / 2, {"y": best, "u": control}, {"y": q})


def several_walls():
    """One control in time through Dirichlet data on two walls that meet, and one along a third through its flux."""
    problem = new_problem(2)
    x, t = problem.x, problem.t
    y = problem.state("y", initial=0)
    u, v = problem.control("u", varies="time"), problem.control("v", on="top", varies="space")
    problem.equation(dt(y) - K * laplace(y), 0)
    problem.dirichlet(y, u * (t - START), on=["left", "bottom"])
    problem.neumann(y, 0, on="right")
    problem.flux(y, y - v * (t - START), on="top")
    tracking = integral((y - (t - START) * x[0] / 2) ** 2)
    problem.minimize((tracking + time_integral(u**2) + BETA * integral(v**2, on="top")) / 2)
    return Case(problem)


def wind():
    """A vector that varies in time alone carries a density between walls."""
    problem = new_problem(2)
    x, t = problem.x, problem.t
    y = problem.state("y", initial=1)
    w = problem.control("w", vector=True, varies="time")
    problem.equation(dt(y) + div(y * w * (t - START) - K * grad(y)), 0)
    problem.flux(y, 0)
    problem.minimize(integral((y - 1 - (t - START) * x.dot(Matrix([0.3, -0.2]))) ** 2 + BETA * w.dot(w)) / 2)
    return Case(problem)


def rim(kind):
    """−Δy + y = f on a disc of radius R, with y = u or ∂y/∂n = u on its rim. All is radial."""
    radius = 1.5
    problem = dto.Problem(dto.Disc(radius))
    square = problem.x.dot(problem.x)
    best, q = 1 + square / 4, (radius**2 - square) / 8
    y, u = problem.state("y"), problem.control("u", on=problem.domain.parts[0])
    problem.equation(-laplace(y) + y, best - 1)
    if kind == "dirichlet":
        problem.dirichlet(y, u)
        control, price, excess = 1 + radius**2 / 4, 0, -radius / 4 / BETA
    else:
        problem.neumann(y, u)
        q, control, price, excess = q + 0.2, radius / 2, -radius / 4, -0.2 / BETA
    misfit = 0.5 + q
    wall = integral(BETA * (u - control + excess) ** 2 / 2 + price * y, on=problem.domain.parts[0])
    problem.minimize(integral((y - best + misfit) ** 2) / 2 + wall)
    centre, edge = (misfit.subs({problem.x[0]: r, problem.x[1]: 0}) for r in (0, radius))
    inside = pi * radius**2 * (centre**2 + centre * edge + edge**2) / 6
    cost = inside + 2 * pi * radius * (BETA * excess**2 / 2 + price * (1 + radius**2 / 4))
    return Case(problem, float(cost), {"y": best, "u": control}, {"y": q})


CASES = {
    **{
        f"{kind}-{name}": (boundary, kind, *arguments)
        for kind in ("dirichlet", "neumann", "robin", "radiation")
        for name, arguments in {"1d": (1,), "2d": (2,), "2d-steady": (2, True)}.items()
    },
    **{f"varies-{varies}": (varying, varies) for varies in ("time", "space", "constant")},
    "varies-time-2d": (varying, "time", 2),
    "initial-field": (initial, "space"),
    "initial-constant": (initial, "constant"),
    "conductivity": (coefficient,),
    "several-walls-2d": (several_walls,),
    "wind-2d": (wind,),
    "dirichlet-disc": (rim, "dirichlet"),
    "neumann-disc": (rim, "neumann"),
}
