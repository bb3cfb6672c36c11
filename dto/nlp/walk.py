"""Read Pyomo expressions into a `Graph`, visiting each node once and without recursion.

Sums and constant factors flatten into linear forms. Whatever else a form meets is a leaf (a variable or a parameter,
whose values are read anew for every solve) or a term, whose arguments are linear forms in their turn.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core.expr import logical_expr as logical
from pyomo.core.expr import numeric_expr as numeric
from pyomo.core.expr import relational_expr as relational
from scipy import sparse

from dto.errors import UnsupportedError
from dto.nlp.graph import Graph
from dto.nlp.shapes import SHAPES

_ROLES: dict[type, str] = {
    numeric.SumExpression: "sum",
    numeric.NegationExpression: "negation",
    numeric.ProductExpression: "product",
    numeric.DivisionExpression: "quotient",
    numeric.PowExpression: "power",
    numeric.UnaryFunctionExpression: "function",
    numeric.Expr_ifExpression: "if",
    numeric.MaxExpression: "max",
    numeric.MinExpression: "min",
    relational.InequalityExpression: "inequality",
    relational.RangedExpression: "range",
    relational.EqualityExpression: "==",
    relational.NotEqualExpression: "!=",
    logical.NotExpression: "not",
    logical.AndExpression: "and",
    logical.OrExpression: "or",
    logical.XorExpression: "!=",
    logical.EquivalenceExpression: "==",
    logical.ImplicationExpression: "<=",
}
_LINEAR = frozenset({"number", "sum", "negation", "product", "quotient", "named"})


@dataclass(frozen=True)
class Walk:
    """The graph of some expressions. Its leaves are `variables`, then `parameters`, then the number 1."""

    graph: Graph
    variables: list[Any]
    parameters: list[Any]
    named: list[tuple[Any, Any]]
    """Each named expression that was met, with its content at the time: the only nodes that can change."""


def walk(expressions: Sequence[Any]) -> Walk:
    """Compile `expressions`, which become the graph's outputs."""
    reader = _Reader()
    for expression in expressions:
        reader.add_form(expression)
    variables, parameters, terms, names = [], [], [], []
    met: dict[int, Any] = {id(None): None}
    keys: list[int] = []
    while len(keys) < len(reader.operands):
        operands = reader.operands[len(keys) :]
        fresh = list(map(id, operands))
        keys += fresh
        for key, node in dict(zip(fresh, operands, strict=True)).items():
            if key in met:
                continue
            met[key] = node
            role = reader.role(node)
            if role == "variable":
                variables.append(node)
            elif role == "parameter":
                parameters.append(node)
            else:
                name, arguments = _term(node, role)
                terms.append(node)
                names.append(name)
                for argument in arguments:
                    reader.add_form(argument)

    order = [*variables, *parameters, None, *terms]
    column = dict(zip(map(id, order), range(len(order)), strict=True))
    columns = np.fromiter(map(column.__getitem__, keys), np.int32, len(keys))
    parts = np.array(reader.coefficients, float), columns, np.array(reader.ends, np.int32)
    forms = sparse.csr_array(parts, (len(reader.ends) - 1, len(order)))
    forms.eliminate_zeros()
    return Walk(Graph.arrange(forms, len(expressions), names), variables, parameters, reader.named)


class _Reader:
    """Collects linear forms as the rows of a matrix whose columns are still objects; None stands for 1."""

    def __init__(self) -> None:
        self.coefficients: list[float] = []
        self.operands: list[Any] = []
        self.ends = [0]
        self.named: list[tuple[Any, Any]] = []
        self._roles: dict[type, str] = {}
        self._opened: set[int] = set()

    def role(self, node: Any) -> str:
        kind = node.__class__
        if kind not in self._roles:
            self._roles[kind] = _role(node)
        return self._roles[kind]

    def add_form(self, root: Any) -> None:
        # This loop sees every term of the model, hence the local names and the short cut for `number * operand`.
        coefficient, operand = self.coefficients.append, self.operands.append
        roles, opened = self._roles, self._opened
        monomial, product, power = numeric.MonomialTermExpression, numeric.ProductExpression, numeric.PowExpression
        pending: list[tuple[float, Sequence[Any]]] = [(1.0, (root,))]
        while pending:
            scale, nodes = pending.pop()
            for node in nodes:
                kind, factor = node.__class__, scale
                if kind is monomial or kind is product:
                    left, right = node.args
                    if left.__class__ in native_types:
                        factor, node = scale * left, right
                        if kind is monomial or right.__class__ is power:
                            coefficient(factor)
                            operand(node)
                            continue
                        kind = node.__class__
                role = roles.get(kind) or self.role(node)
                if role in _LINEAR:
                    if role == "number":
                        factor, node = factor * node, None
                    elif role == "sum" or role == "named":
                        # One met before becomes a term of its own, or sharing could make the walk exponential.
                        if node is root or id(node) not in opened:
                            opened.add(id(node))
                            pending.append((factor, node.args if role == "sum" else self._content(node)))
                            continue
                    elif role == "negation":
                        pending.append((-factor, node.args))
                        continue
                    else:
                        left, right = node.args
                        if role == "product" and left.__class__ in native_types:
                            pending.append((factor * left, (right,)))
                            continue
                        if right.__class__ in native_types and right:
                            pending.append((factor * right if role == "product" else factor / right, (left,)))
                            continue
                coefficient(factor)
                operand(node)
        self.ends.append(len(self.operands))

    def _content(self, named: Any) -> tuple[Any]:
        content = named.arg(0)
        if content is None:
            raise UnsupportedError(f"The expression {named.name} is used but empty. Give it a value.")
        self.named.append((named, content))
        return (content,)


def _role(node: Any) -> str:
    if node.__class__ in native_types or isinstance(node, np.generic):
        return "number"
    if not node.is_expression_type():
        return "variable" if node.is_variable_type() else "parameter"
    if node.is_named_expression_type():
        return "named"
    return next((_ROLES[base] for base in type(node).__mro__ if base in _ROLES), "unknown")


def _term(node: Any, role: str) -> tuple[str, Sequence[Any]]:
    """The shape of a node, and its arguments."""
    if role == "sum" or role == "named":
        return "same", (node,)
    arguments = node.args
    if role == "power" and arguments[1].__class__ in native_types and arguments[1] == 2:
        return "square", arguments[:1]
    if role == "function":
        role = node.getname()
    elif role == "inequality":
        role = "<" if node.strict else "<="
    elif role == "range":
        return "and", [relational.InequalityExpression(arguments[i : i + 2], node.strict[i]) for i in (0, 1)]
    elif role in ("and", "or", "max", "min") and len(arguments) != 2:
        half = len(arguments) // 2
        if not half:
            return "same", arguments
        return role, [type(node)(arguments[:half]), type(node)(arguments[half:])]
    if role not in SHAPES:
        raise UnsupportedError(
            f"The model uses {node.getname()} ({type(node).__name__}), which dto cannot differentiate. "
            "Write it with arithmetic, Pyomo's own functions and Expr_if."
        )
    return role, arguments
