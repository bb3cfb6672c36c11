"""Problems without a domain whose optimal controls are known, and which every method of optimal control is tried on."""

from sympy import cos, pi, sin

import dto
from dto import dt, probe


def catalyst_mixing(length: float = 1.0) -> dto.Problem:
    """Blend two catalysts along a reactor, for the most product of A ⇄ B → C. The `length` plays the part of time.

    The problem is Gunn and Thomas's, with the data of COPS 3.0. Jackson found its three arcs: the first catalyst alone
    until 0.136299, a share of 0.227142 on a singular arc until 0.725230, and then the second alone.
    """
    problem = dto.Problem(time=(0, length))
    a, b = problem.state("a", initial=1), problem.state("b", initial=0)
    share = problem.control("share", lower=0, upper=1)

    problem.equation(dt(a), share * (10 * b - a))
    problem.equation(dt(b), share * (a - 10 * b) - (1 - share) * b)
    problem.minimize(probe(a + b, at=length) - 1)
    return problem


def brachistochrone(clearance: float = 0.1) -> dto.Problem:
    """Slide to x = 1 in the least time, without passing below a ramp that starts at this `clearance`.

    The problem is Bryson, Denham and Dreyfus's, as in Bryson and Ho's Applied Optimal Control. The path is a cycloid,
    then the ramp, and then another cycloid. Gravity is 1.
    """
    problem = dto.Problem(time=(0, 2))
    end = problem.final_time("T", lower=0.5, upper=5)
    across, down = problem.state("across", initial=0), problem.state("down", initial=0)
    speed, angle = problem.state("speed", initial=0), problem.control("angle", lower=-pi / 2, upper=pi, guess=0.5)

    problem.equation(dt(across), speed * cos(angle))
    problem.equation(dt(down), speed * sin(angle))
    problem.equation(dt(speed), sin(angle))
    problem.constrain(down - across / 2, upper=clearance, name="ramp")
    problem.constrain(across, equals=1, at=end, name="finish")
    problem.minimize(end)
    return problem


def robot_arm(length: float = 5.0) -> dto.Problem:
    """Swing a sliding arm by a third of a turn in the least time. All three of its motors are bang-bang.

    The problem is Mössner-Beigel's, with the data of COPS 3.0.
    """
    problem = dto.Problem(time=(0, 9))
    end = problem.final_time("T", lower=1, upper=20)
    reach = problem.state("reach", initial=0.9 * length, rate=0, lower=0, upper=length)
    turn, tilt = problem.state("turn", initial=0, rate=0), problem.state("tilt", initial=pi / 4, rate=0)
    slide, swing, lift = (problem.control(name, lower=-1, upper=1) for name in ("slide", "swing", "lift"))

    inertia = ((length - reach) ** 3 + reach**3) / 3
    problem.equation(dt(dt(reach)), slide / length)
    problem.equation(dt(dt(turn)), swing / (inertia * sin(tilt) ** 2))
    problem.equation(dt(dt(tilt)), lift / inertia)
    for position, goal in ((reach, 0.9 * length), (turn, 2 * pi / 3), (tilt, pi / 4)):
        problem.constrain(position, equals=goal, at=end)
        problem.constrain(dt(position), equals=0, at=end)
    problem.minimize(end)
    return problem
