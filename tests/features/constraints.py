"""One problem for each kind of constraint. A constraint adds ∫ μ·expr to the Lagrangian."""

from sympy import Max, Min, cos, exp, pi, sin

from dto import dt, integral, laplace, probe, space_integral, time_integral
from tests.features.cases import BETA, END, START, A, B, Case, K, new_problem, quadrature
from tests.features.costs import MIDWAY, SENSOR

SIZE = (B - A) * (END - START)


def _bar(dimension=1, **bounds):
    """y_t − KΔy = u between insulated walls, from zero."""
    problem = new_problem(dimension)
    y, u = problem.state("y", initial=0), problem.control("u", **bounds)
    problem.equation(dt(y) - K * laplace(y), u)
    problem.neumann(y, 0)
    return problem, y, u


def _tracking(problem, y, u):
    x, t = problem.x[0], problem.t
    problem.minimize(integral((y - (t - START) * (1 + cos(pi * (x - A) / (B - A)))) ** 2 + BETA * u**2) / 2)


def budget(**bounds):
    """min ½β∫u² − ∫y with ∫u = 2, or at most 2. Then q = t − T, and βu + q + μ = 0."""
    problem, y, u = _bar()
    problem.minimize(integral(BETA * u**2 / 2 - y))
    problem.constrain(integral(u), name="budget", **bounds)
    q = problem.t - END
    multiplier = (END - START) / 2 - 2 * BETA / SIZE if 2 in bounds.values() else 0.0
    control = -(q + multiplier) / BETA
    cost = quadrature(problem, BETA * control**2 / 2 + q * control)
    return Case(problem, cost, {"u": control}, {"y": q}, {"budget": multiplier} if multiplier else {})


def supply(inequality=False):
    """min ½β∫(u − x)² − ∫y with ∫u dx = sin t at each time. Then β(u − x) + t − T + μ(t) = 0."""
    problem, y, u = _bar()
    x, t = problem.x[0], problem.t
    problem.minimize(integral(BETA * (u - x) ** 2 / 2 - y))
    problem.constrain(space_integral(u), name="supply", **{"upper" if inequality else "equals": sin(t)})
    control = x - (A + B) / 2 + sin(t) / (B - A)
    cost = quadrature(problem, BETA * (control - x) ** 2 / 2 + (t - END) * control)
    return Case(problem, cost, {"u": control}, {"y": t - END}, {"supply": END - t - BETA * (control - x)})


def dose():
    """The same with ∫u dt = x at each point, for the cost ½β∫u² − ∫y."""
    problem, y, u = _bar()
    x, t = problem.x[0], problem.t
    problem.minimize(integral(BETA * u**2 / 2 - y))
    problem.constrain(time_integral(u), equals=x, name="dose")
    multiplier = (END - START) / 2 - BETA * x / (END - START)
    control = (END - t - multiplier) / BETA
    cost = quadrature(problem, BETA * control**2 / 2 + (t - END) * control)
    return Case(problem, cost, {"u": control}, {"y": t - END}, {"dose": multiplier})


def final_mass(**bounds):
    """min ½β∫u² with ∫y = 2 at the end. Then q = μ, and u = −μ/β."""
    problem, y, u = _bar()
    problem.minimize(BETA * integral(u**2) / 2)
    problem.constrain(space_integral(y), at=END, name="mass", **bounds)
    multiplier = -2 * BETA / SIZE
    return Case(problem, 2 * BETA / SIZE, {"u": 2 / SIZE}, {"y": multiplier}, {"mass": multiplier})


def mixed(inequality):
    """min ½∫(y − 3)² + ½βu² with u + y = 1, or at most 1. So y = 1 − e⁻ˢ with s = t − t₀, βu + q + μ = 0 and

    −q_t + q = y − 3 − βu.
    """
    problem, y, u = _bar()
    t = problem.t
    problem.minimize(integral((y - 3) ** 2 + BETA * u**2) / 2 - integral(y, at=END))
    problem.constrain(u + y, name="mixed", **{"upper" if inequality else "equals": 1})
    control = exp(START - t)
    forced = -2 - (1 + BETA) * control / 2
    q = forced - (1 + forced.subs(t, END)) * exp(t - END)
    cost = quadrature(problem, ((2 + control) ** 2 + BETA * control**2) / 2 - control)
    return Case(problem, cost, {"y": 1 - control, "u": control}, {"y": q}, {"mixed": -BETA * control - q})


def clipped(declared):
    """min ½β∫u² − ∫y with u between two bounds, declared with it or by `constrain`. So u is (T − t)/β, clipped."""
    limits = {"lower": 1, "upper": 2 + new_problem().x[0] / 2}
    problem, y, u = _bar(**(limits if declared else {}))
    if not declared:
        problem.constrain(u, name="limits", **limits)
    problem.minimize(integral(BETA * u**2 / 2 - y))
    free, q = (END - problem.t) / BETA, problem.t - END
    control = Max(1, Min(limits["upper"], free))
    top, length = limits["upper"], END - START
    # In s = (T − t)/β, the cost is β²∫(½u² − s·u) ds.
    per_point = BETA**2 * (
        -(top**3 - 1) / 6 + top**2 / 2 * (length / BETA - top) - top / 2 * ((length / BETA) ** 2 - top**2)
    )
    multipliers = {"u" if declared else "limits": BETA * (free - control)}
    return Case(problem, quadrature(problem, per_point, time=False), {"u": control}, {"y": q}, multipliers)


def limited(kind, dimension=1):
    """Tracking under one constraint that has no closed form."""
    problem, y, u = _bar(dimension)
    _tracking(problem, y, u)
    expr, options = {
        "energy": (integral(u**2), {"upper": 0.5}),
        "state-integral": (integral(y), {"equals": 0.5}),
        "state": (y, {"upper": 0.6}),
        "on": (y, {"upper": 0.6, "on": "left"}),
        "at-end": (y, {"upper": 0.6, "at": END}),
        "at-midway": (y, {"upper": 0.3, "at": MIDWAY}),
        "on-at": (y, {"equals": 0.6, "on": "left", "at": END}),
        "mass": (space_integral(y), {"upper": 0.8}),
        "probe": (probe(y, SENSOR), {"upper": 0.6}) if dimension == 1 else None,
        "product": (u * (1 + y), {"upper": 0.8}),
    }[kind]
    problem.constrain(expr, name="limit", **options)
    return Case(problem, weak=("limit",) if kind in ("state", "on", "at-end", "at-midway", "mass", "probe") else ())


def two_ceilings():
    """A bound on u and one on u + y. The unconstrained control violates both, but only the tighter can hold."""
    problem, y, u = _bar(upper=0.7)
    _tracking(problem, y, u)
    problem.constrain(u + y, upper=0.9, name="limit")
    return Case(problem)


def on_a_wall(dimension):
    """A mixed constraint and a bound on a boundary control."""
    problem = new_problem(dimension)
    x, t = problem.x, problem.t
    y, u = problem.state("y", initial=0), problem.control("u", on="right", lower=0.5 if dimension == 1 else 0.25)
    problem.equation(dt(y) - K * laplace(y), 0)
    problem.flux(y, -u, on="right")
    problem.flux(y, 0, on=[part for part in problem.domain.parts if part != "right"])
    problem.constrain(u + y, upper=1.2 + x[-1] / 5, name="limit")
    problem.minimize(integral((y - 2 * (t - START)) ** 2) / 2 + BETA * integral(u**2, on="right") / 2)
    return Case(problem)


CASES = {
    "budget": (lambda: budget(equals=2),),
    "budget-active": (lambda: budget(upper=2),),
    "budget-inactive": (lambda: budget(lower=1, upper=50),),
    "supply": (supply,),
    "supply-limited": (supply, True),
    "dose": (dose,),
    "final-mass": (lambda: final_mass(equals=2),),
    "final-mass-limited": (lambda: final_mass(lower=2),),
    "mixed": (mixed, False),
    "mixed-limited": (mixed, True),
    "control-bounds": (clipped, True),
    "pointwise": (clipped, False),
    **{
        f"limit-{kind}": (limited, kind)
        for kind in (
            "energy",
            "state-integral",
            "state",
            "on",
            "at-end",
            "at-midway",
            "on-at",
            "mass",
            "probe",
            "product",
        )
    },
    "limit-on-at-2d": (limited, "on-at", 2),
    "two-ceilings": (two_ceilings,),
    "wall-limit": (on_a_wall, 1),
    "wall-limit-2d": (on_a_wall, 2),
}
