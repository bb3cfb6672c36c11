"""All the cases by name, each built once."""

from functools import cache

from tests.features import constraints, controls, costs, systems

CASES = {**controls.CASES, **costs.CASES, **systems.CASES, **constraints.CASES}


@cache
def case_named(name):
    builder, *arguments = CASES[name]
    return builder(*arguments)
