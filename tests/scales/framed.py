"""Problems that can be stated in any units and from any origins. In the plain frame everything is about 1."""

from dataclasses import dataclass

import numpy as np
from sympy import Abs, cos, exp, pi, sin

import dto
from dto import Box, Problem, dt, integral, laplace, probe, time_integral

QUANTITIES = ("state", "control", "time", "space", "cost")


@dataclass(frozen=True)
class Axis:
    """A true value is origin + unit·(plain value)."""

    origin: float = 0.0
    unit: float = 1.0

    def __call__(self, plain):
        return self.origin + self.unit * plain

    def plain(self, value):
        return (value - self.origin) / self.unit


@dataclass(frozen=True)
class Frame:
    state: Axis = Axis()
    control: Axis = Axis()
    time: Axis = Axis()
    space: Axis = Axis()
    cost: Axis = Axis()

    @staticmethod
    def random(seed):
        """Each unit is between 1e-8 and 1e8, and each origin is zero or up to 1e8 units away from it."""
        random, axes = np.random.default_rng(seed), {}
        for name in QUANTITIES:
            unit = 10 ** random.uniform(-8, 8)
            axes[name] = Axis(unit * random.choice([-1, 0, 1]) * 10 ** random.uniform(0, 8), unit)
        return Frame(**axes)

    def problem(self, space=True, time=True):
        domain = Box((self.space(0), self.space(1))) if space else None
        return Problem(domain, time=(self.time(0), self.time(1)) if time else None)

    def rate(self, y):
        return dt(y) * self.time.unit / self.state.unit

    def diffusion(self, y):
        return laplace(y) * self.space.unit**2 / self.state.unit

    def mean(self, expr):
        return integral(expr) / self.space.unit / self.time.unit


def limited_heating(f):
    p = f.problem()
    y = p.state("y", initial=f.state(0), upper=f.state(0.6))
    u = p.control("u", lower=f.control(-5), upper=f.control(3))
    p.equation(f.rate(y), f.diffusion(y) + f.control.plain(u))
    p.flux(y, 0)
    p.minimize(f.cost(f.mean((f.state.plain(y) - 1) ** 2 + 0.005 * f.control.plain(u) ** 2)))
    return p


def cubic_sink(f):
    p = f.problem()
    x, t = f.space.plain(p.x[0]), f.time.plain(p.t)
    y, u = p.state("y", initial=f.state(sin(pi * x))), p.control("u")
    p.equation(f.rate(y), f.diffusion(y) / 10 - f.state.plain(y) ** 3 + f.control.plain(u))
    p.dirichlet(y, f.state(0))
    target = sin(2 * pi * x) * t
    p.minimize(f.cost(f.mean((f.state.plain(y) - target) ** 2 + 0.01 * f.control.plain(u) ** 2)))
    return p


def oscillator(f):
    p = f.problem(space=False)
    a, b = p.state("a", initial=f.state(1)), p.state("b", initial=f.state(0))
    u = p.control("u", lower=f.control(-0.75), upper=f.control(1))
    position, speed, force = f.state.plain(a), f.state.plain(b), f.control.plain(u)
    p.equation(f.rate(a), 5 * speed)
    p.equation(f.rate(b), 5 * ((1 - position**2) * speed - position + force))
    p.minimize(f.cost(time_integral(position**2 + speed**2 + force**2) / f.time.unit))
    return p


def cooled_fin(f):
    """It is steady, and no guess tells the level of its state."""
    p = f.problem(time=False)
    x = f.space.plain(p.x[0])
    y, u = p.state("y"), p.control("u", lower=f.control(0))
    p.equation(-f.diffusion(y) + 2 * f.state.plain(y), f.control.plain(u) + cos(3 * x))
    p.flux(y, 0)
    p.constrain(integral(y) / (f.space(1) - f.space(0)), upper=f.state(0.8), name="mean")
    p.minimize(f.cost(integral((f.state.plain(y) - 2 * x) ** 2 + 0.001 * f.control.plain(u) ** 2) / f.space.unit))
    return p


def wall_temperature(f):
    """Its control has neither a guess, nor bounds, nor a cost."""
    p = f.problem()
    y, u = p.state("y", initial=f.state(0)), p.control("u", varies="constant")
    p.equation(f.rate(y), f.diffusion(y) + exp(f.state.plain(y)) / 2)
    p.dirichlet(y, f.state(f.control.plain(u) * f.time.plain(p.t)), on="left")
    p.flux(y, 0, on="right")
    p.minimize(f.cost((f.state.plain(probe(y, f.space(1), at=f.time(1))) - 1) ** 2))
    return p


def priced_storage(f):
    """Its cost is linear in the state."""
    p = f.problem(space=False)
    y, u = p.state("y", initial=f.state(0)), p.control("u", lower=f.control(0), upper=f.control(2))
    p.equation(f.rate(y), f.control.plain(u) - f.state.plain(y))
    price = 1 + sin(2 * pi * f.time.plain(p.t)) / 2
    flow = f.control.plain(u)
    p.minimize(f.cost(time_integral(price * flow + flow**2 / 4 - 4 * f.state.plain(y)) / f.time.unit))
    return p


def sparse_heating(f):
    p = f.problem(time=False)
    x = f.space.plain(p.x[0])
    y, u = p.state("y"), p.control("u", lower=f.control(-30), upper=f.control(30))
    heat = f.control.plain(u)
    p.equation(-f.diffusion(y), heat)
    p.dirichlet(y, f.state(0))
    tracking = (f.state.plain(y) - sin(2 * pi * x)) ** 2
    p.minimize(f.cost(integral(tracking + 1e-4 * heat**2 + 0.01 * Abs(heat)) / f.space.unit))
    return p


def harvest(f):
    """Nothing but the balance of its two costs tells the size of its state or of its control."""
    p = f.problem()
    y, u = p.state("y", initial=f.state(0)), p.control("u")
    p.equation(f.rate(y), f.diffusion(y) + f.control.plain(u) - f.state.plain(y) ** 3)
    p.dirichlet(y, f.state(0))
    p.minimize(f.cost(f.mean(f.control.plain(u) ** 2 / 100 - f.state.plain(y))))
    return p


def quickest_stop(f):
    """Its final time is free, and each of its states has a unit of its own."""
    p = f.problem(space=False)
    end = p.final_time("T", lower=f.time(0.2), upper=f.time(5))
    a, b = p.state("a", initial=f.state(0)), p.state("b", initial=f.space(0))
    u = p.control("u", lower=f.control(-1), upper=f.control(1))
    p.equation(f.rate(a), f.space.plain(b))
    p.equation(dt(b) * f.time.unit / f.space.unit, f.control.plain(u))
    p.constrain(a, lower=f.state(1), at=end, name="arrival")
    p.minimize(f.cost(f.time.plain(end) + time_integral(f.control.plain(u) ** 2) / f.time.unit))
    return p


PROBLEMS = (
    harvest,
    quickest_stop,
    limited_heating,
    cubic_sink,
    oscillator,
    cooled_fin,
    wall_temperature,
    priced_storage,
    sparse_heating,
)


def plain_answer(builder, frame, method, *, refine):
    """Return the optimal control at some points, and the optimal cost, both in the plain frame."""
    problem = builder(frame)
    grid = {"space": dto.Legendre(10) if problem.domain.dimension else None}
    grid["time"] = dto.Radau(4, 3) if problem.time else None
    solution = dto.solve(problem, method, **({} if refine else grid))
    control = solution["u"]
    if isinstance(control, dto.Field) and refine:
        shares = (np.arange(200) + 0.5) / 200
        x = [frame.space(shares[:, None])] * problem.domain.dimension
        control = control(*x, t=frame.time(shares) if problem.time else None)
    control = control.values if isinstance(control, dto.Field) else control
    return frame.control.plain(np.asarray(control)), frame.cost.plain(solution.cost)
