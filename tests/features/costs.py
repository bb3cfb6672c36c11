"""One problem for each kind of cost."""

from sympy import Abs, Piecewise, cos, exp, pi, sin

from dto import dt, grad, integral, laplace, probe, space_integral, time_integral
from tests.features.cases import BETA, END, START, A, B, Case, K, new_problem, quadrature, second

SENSOR, MIDWAY = 1.25, 0.85


def heated(problem, q, walls="neumann", **bounds):
    """y_t − KΔy = f + u, such that u = −q/β gives the state that is returned after y and u."""
    x, t = problem.x, problem.t
    best = 1 + cos(pi * (x[0] - A) / (B - A)) * (cos(t) if problem.time else 1) / 2
    y = problem.state("y", **({"initial": best.subs(t, START)} if problem.time else {}))
    u = problem.control("u", **bounds)
    rate = dt(y) if problem.time else 0
    problem.equation(rate - K * laplace(y), best.diff(t) - K * second(best, x) + q / BETA + u)
    problem.neumann(y, 0) if walls == "neumann" else problem.dirichlet(y, best)
    return y, u, best


def _decaying(problem, until):
    """A solution of −q_t − KΔq = 0 between insulated walls."""
    wave = pi / (B - A)
    return 0.1 + cos(wave * (problem.x[0] - A)) * exp(K * wave**2 * (problem.t - until)) / 5


def at_one_time(when, dimension=1):
    """The cost ½∫(y − ŷ)² at one time alone. Going backward, the adjoint jumps there by y − ŷ."""
    problem = new_problem(dimension)
    t, smooth = problem.t, _decaying(problem, when)
    q = Piecewise((smooth, t <= when), (0, True))
    y, u, best = heated(problem, q)
    problem.minimize(integral((y - best + smooth) ** 2, at=when) / 2 + BETA * integral(u**2) / 2)
    share = (when - START) / (END - START)
    effort = share * quadrature(problem, smooth.subs(t, START + share * (t - START)) ** 2) / BETA
    cost = (quadrature(problem, smooth.subs(t, when) ** 2, time=False) + effort) / 2
    return Case(problem, cost, {"y": best, "u": -q / BETA}, {"y": q})


def on_a_wall():
    """The cost ½∮(y − ŷ)² on the right, so that K ∂q/∂n = y − ŷ there."""
    problem = new_problem()
    x, t = problem.x[0], problem.t
    q = (x - A) ** 2 * (END - t) / 10
    y, u, best = heated(problem, q)
    inside, wall = -q.diff(t) - K * q.diff(x, 2), K * q.diff(x).subs(x, B)
    problem.minimize(integral(inside * y + BETA * u**2 / 2) + integral((y - best + wall) ** 2, on="right") / 2)
    cost = quadrature(problem, inside * best + q**2 / BETA / 2 + wall**2 / 2 / (B - A))
    return Case(problem, cost, {"y": best, "u": -q / BETA}, {"y": q})


def sensor(steady=False):
    """The cost ½(y − ŷ)² at one point. The adjoint is a tent, whose slope drops there by (y − ŷ)/K."""
    problem = new_problem(steady=steady)
    x, t = problem.x[0], problem.t
    tent = ((x - A) * (B - SENSOR) + (B - x) * (SENSOR - A) - (B - A) * Abs(x - SENSOR)) / (2 * (B - A))
    reading = 0.3 if steady else 0.3 * (END - t)
    q = reading * tent / K
    y, u, best = heated(problem, q, "dirichlet")
    miss = (probe(y, SENSOR) - best.subs(x, SENSOR) + reading) ** 2 / 2
    problem.minimize((miss if steady else time_integral(miss)) + integral(BETA * u**2 / 2 - q.diff(t) * (y - best)))
    tent_squared = ((SENSOR - A) * (B - SENSOR)) ** 2 / (B - A) / 3
    cost = quadrature(problem, reading**2, space=False) * (1 + tent_squared / K**2 / BETA) / 2
    return Case(problem, cost, {"y": best, "u": -q / BETA}, {"y": q})


def snapshots(dimension=1):
    """Sensors that are read once each, under a heater of fixed shape."""
    problem = new_problem(dimension)
    x, t, across = problem.x[0], problem.t, [0.3] * (dimension - 1)
    y, u = problem.state("y", initial=0), problem.control("u", varies="time")
    problem.equation(dt(y) - K * laplace(y), u * (2 + cos(pi * (x - A) / (B - A))) * (t - START))
    problem.neumann(y, 0)
    misses = (probe(y, SENSOR, *across, at=MIDWAY) - 1) ** 2 + (probe(y, B, *across, at=END) - 0.5) ** 2
    problem.minimize(misses / 2 + BETA * time_integral(u**2) / 2)
    return Case(problem)


def of_an_integral(per_time):
    """The cost exp(M − M*) of the mass M at each time, or of its integral. Either gives the adjoint the source 1."""
    problem = new_problem()
    q = END - problem.t
    y, u, best = heated(problem, q)
    mass, length = B - A, END - START
    term = time_integral(exp(space_integral(y) - mass)) if per_time else exp(integral(y) - mass * length)
    problem.minimize(term + BETA * integral(u**2) / 2)
    cost = (length if per_time else 1) + quadrature(problem, q**2) / BETA / 2
    return Case(problem, cost, {"y": best, "u": -q / BETA}, {"y": q})


def of_the_gradient():
    """The cost ½∫|∇(y − ŷ)|², whose source is −Δ(y − ŷ). With q = (T − t)·wave, y − ŷ = (K(T − t) + 1/k²)·wave."""
    problem = new_problem()
    x, t, k = problem.x[0], problem.t, pi / (B - A)
    wave = cos(k * (x - A)) / 5
    q, misfit = (END - t) * wave, (K * (END - t) + 1 / k**2) * wave
    y, u, best = heated(problem, q)
    slope = grad(y - best + misfit)
    problem.minimize(integral(slope.dot(slope) + BETA * u**2) / 2)
    cost = quadrature(problem, misfit.diff(x) ** 2 + q**2 / BETA) / 2
    return Case(problem, cost, {"y": best, "u": -q / BETA}, {"y": q})


def of_the_outflow():
    """Track the slope on a Dirichlet wall."""
    problem = new_problem()
    x, t = problem.x[0], problem.t
    y, u = problem.state("y", initial=0), problem.control("u", varies="time")
    problem.equation(dt(y) - K * laplace(y), u * sin(pi * (x - A) / (B - A)))
    problem.dirichlet(y, 0)
    problem.minimize(integral((grad(y)[0] + t - START) ** 2, on="right") / 2 + BETA * time_integral(u**2) / 2)
    return Case(problem)


CASES = {
    "final-time": (at_one_time, END),
    "final-time-2d": (at_one_time, END, 2),
    "inner-time": (at_one_time, MIDWAY),
    "wall-cost": (on_a_wall,),
    "sensor": (sensor,),
    "sensor-steady": (sensor, True),
    "snapshots": (snapshots,),
    "snapshots-2d": (snapshots, 2),
    "of-an-integral": (of_an_integral, False),
    "of-the-mass": (of_an_integral, True),
    "of-the-gradient": (of_the_gradient,),
    "of-the-outflow": (of_the_outflow,),
}
