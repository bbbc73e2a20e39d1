"""Problems from and to SymPy expressions."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import reduce
from typing import Any

import sympy

from polyrelax.api.declarations import SEMICONTINUOUS, checked_number, declare, sense_named
from polyrelax.model.errors import LimitError, ModelError
from polyrelax.model.limits import MAX_DEGREE, MAX_TERMS
from polyrelax.model.polynomial import Number, Polynomial, tracked
from polyrelax.model.precision import as_rounded, from_binary, inverse, irrational, reading, shortened
from polyrelax.model.problem import Constraint, Kind, Problem, Variable, require_problem
from polyrelax.model.written import remembering, written_product, written_sum
from polyrelax.parse.algebra import Scalar, as_terms, simplified
from polyrelax.parse.budget import Budget
from polyrelax.parse.operations import Operations, indicated
from polyrelax.quadratize.sympy_forms import expression_of, symbols_of


def from_sympy(
    objective: Any = 0,
    constraints: Iterable[Any] = (),
    sense: str = "minimize",
    *,
    bounds: Mapping[Any, tuple[Any, Any]] | None = None,
    kinds: Mapping[Any, str] | None = None,
    exact: bool = False,
) -> Problem:
    """Constraints are `a <= b`, `a >= b` or `Eq(a, b)`, or `Implies(Eq(binary, 0 or 1), constraint)`.

    Variables are ordered by name. Expressions may hold quotients, rational powers, `Abs`, `Min` and `Max`.

    `bounds` and `kinds` are keyed by symbol or name. The assumptions `integer`, `nonnegative` and
    `nonpositive` of a symbol count too; `positive` and `negative` are read as the last two.
    A float or an irrational constant counts as the rational that its double is, and expanding rounds
    nothing, with or without `exact`.
    """
    if not all(isinstance(given, Mapping | None) for given in (bounds, kinds)):
        raise ModelError("bounds and kinds are mappings, such as {x: (0, 1)} and {k: 'integer'}")
    objective = _expression(0 if objective is None else objective)
    given = [constraints] if isinstance(constraints, sympy.Basic) else list(constraints)
    relations = [part for number, whole in enumerate(given, 1) for part in _relations(whole, number)]
    symbols = objective.free_symbols.union(*(relation.free_symbols for relation in relations))
    symbols |= {key for key in (*(bounds or ()), *(kinds or ())) if isinstance(key, sympy.Symbol)}
    if not all(isinstance(symbol, sympy.Symbol) for symbol in symbols) or len(set(map(str, symbols))) < len(
        symbols
    ):
        raise ModelError("each variable must be a SymPy Symbol with a name of its own")
    ordered = sorted(symbols, key=lambda symbol: (_natural_order(symbol.name), symbol.name))
    bounds_of = {str(key): value for key, value in (bounds or {}).items()}
    kind_of = {str(key): value for key, value in (kinds or {}).items()}
    if unknown := (bounds_of.keys() | kind_of.keys()) - set(map(str, ordered)):
        raise ModelError(f"the problem has no variable '{min(unknown)}'")
    if not ordered:
        raise ModelError("the problem has no variables")
    index_of = {symbol: index for index, symbol in enumerate(ordered)}

    with reading() as state:
        declared = (_variable(s, bounds_of.get(s.name, (None, None)), kind_of.get(s.name)) for s in ordered)
        operations = Operations(Budget())
        variables = tuple(
            operations.semicontinuous(index, v) if kind_of.get(v.name) == SEMICONTINUOUS else v
            for index, v in enumerate(declared)
        )
        rows: list[Constraint] = []
        for relation in relations:
            if isinstance(relation, sympy.Implies):
                operations.only_if(len(rows), _condition(relation.args[0], variables, index_of))
                relation = relation.args[1]
            rows.append(_constraint(relation, index_of, operations))
        cost = _polynomial(objective, index_of, operations)
    return operations.finish(
        Problem(variables, cost, tuple(rows), sense_named(sense), is_rounded=state.has_lost_digits)
    )


@dataclass(frozen=True)
class Symbolic:
    """The arguments of `from_sympy`, so `from_sympy(**vars(symbolic))` gives the problem back."""

    objective: Any
    constraints: list[Any]
    sense: str
    bounds: dict[Any, tuple[Any, Any]]
    kinds: dict[Any, str]


def to_sympy(problem: Problem) -> Symbolic:
    """A range becomes two constraints. `bounds` and `kinds` list every symbol, in the problem's order."""
    require_problem(problem)
    symbols = symbols_of(problem)
    relations = []
    for row in problem.constraints:
        body = expression_of(row.body, symbols)
        sides = [(sympy.Eq, row.lower)] if row.is_equality else [(sympy.Ge, row.lower), (sympy.Le, row.upper)]
        relations += [
            kind(body, sympy.sympify(side), evaluate=False) for kind, side in sides if not math.isinf(side)
        ]
    named = list(zip(symbols, problem.variables, strict=True))
    return Symbolic(
        expression_of(problem.objective, symbols),
        relations,
        str(problem.sense),
        {symbol: (sympy.sympify(v.lower), sympy.sympify(v.upper)) for symbol, v in named},
        {symbol: str(variable.kind) for symbol, variable in named},
    )


def _natural_order(name: str) -> list[Any]:
    """Puts x2 before x10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", name))]


def _expression(value: Any) -> Any:
    try:
        expression = sympy.sympify(value, strict=True)
    except sympy.SympifyError:
        expression = None
    if isinstance(expression, sympy.MatrixBase) and expression.shape == (1, 1):
        expression = expression[0]
    if isinstance(expression, sympy.Poly):
        return expression.as_expr()
    if not isinstance(expression, sympy.Expr):
        raise ModelError(f"expected a SymPy expression, not {value!r}; polyrelax.loads reads model text")
    return expression


def _relations(given: Any, number: int) -> list[Any]:
    if isinstance(given, sympy.And):
        return [part for argument in given.args for part in _relations(argument, number)]
    if isinstance(given, sympy.Implies) and not isinstance(given.args[1], sympy.Implies):
        return [sympy.Implies(given.args[0], part) for part in _relations(given.args[1], number)]
    if isinstance(given, bool):
        raise ModelError(
            f"constraint {number} is {given}: Python's == compares at once, so write sympy.Eq(a, b)"
        )
    if given is sympy.true:
        return []
    if given is sympy.false:
        return [sympy.Eq(0, 1, evaluate=False)]
    if not isinstance(given, sympy.Eq | sympy.Le | sympy.Ge):
        raise ModelError(f"constraint {number} ({given}) must be a <= b, a >= b or sympy.Eq(a, b)")
    if isinstance(given.lhs, sympy.MatrixBase) and isinstance(given.rhs, sympy.MatrixBase):
        return [sympy.Eq(entry, 0, evaluate=False) for entry in given.lhs - given.rhs]
    return [given]


def _condition(given: Any, variables: Sequence[Variable], index_of: Mapping[Any, int]) -> Polynomial:
    if not (isinstance(given, sympy.Eq) and given.lhs in index_of and given.rhs.is_number):
        raise ModelError(f"a condition gives a binary variable a value, as in Eq(b, 1); {given} does not")
    return indicated(variables[index_of[given.lhs]], index_of[given.lhs], _number(given.rhs))


def _constraint(relation: Any, index_of: Mapping[Any, int], operations: Operations) -> Constraint:
    if not isinstance(relation, sympy.Eq | sympy.Le | sympy.Ge):
        raise ModelError(f"{relation} must be a <= b, a >= b or sympy.Eq(a, b)")
    left, right = (_polynomial(side, index_of, operations) for side in (relation.lhs, relation.rhs))
    body = _sum([left, -right])
    lower = -math.inf if isinstance(relation, sympy.Le) else 0
    return Constraint(body, lower, math.inf if isinstance(relation, sympy.Ge) else 0)


def _variable(symbol: Any, given: tuple[Any, Any], kind: str | None) -> Variable:
    lower, upper = (
        default if end is None or end == default else _number(_expression(end))
        for end, default in zip(given, (-math.inf, math.inf), strict=True)
    )
    lower = max(lower, 0) if symbol.is_nonnegative else lower
    upper = min(upper, 0) if symbol.is_nonpositive else upper
    return declare(symbol.name, lower, upper, kind or (Kind.INTEGER if symbol.is_integer else Kind.REAL))


def _number(expression: Any) -> Number:
    if expression.is_Rational:
        return checked_number(
            int(expression) if expression.is_Integer else Fraction(expression.p, expression.q)
        )
    try:
        nearest = float(checked_number(float(expression)))
    except TypeError:
        raise ModelError(f"{expression} is not a real number") from None
    if expression.is_Float:
        return _float(expression, nearest)
    if all(part.is_real for part in expression.args):
        # As in a model file, 11*pi is 11 times the double of pi.
        if expression.is_Add or expression.is_Mul:
            return checked_number((sum if expression.is_Add else math.prod)(map(_number, expression.args)))
        if expression.is_Pow and expression.exp.is_Integer and abs(expression.exp) <= MAX_DEGREE:
            if not (base := tracked(_number(expression.base))):
                return shortened(nearest)
            return checked_number((base if expression.exp > 0 else inverse(base)) ** abs(int(expression.exp)))
    return irrational(nearest)


def _float(number: Any, nearest: float) -> Number:
    """SymPy's floats may have more digits than a double, and a smaller exponent."""
    if not (number - nearest).is_zero:
        return as_rounded(_number(sympy.Rational(number))) if nearest else shortened(nearest)
    return from_binary(nearest)


def _operation(expression: Any, index_of: Mapping[Any, int], operations: Operations) -> Scalar:
    def scalar(part: Any) -> Scalar:
        polynomial = _polynomial(part, index_of, operations)
        return simplified(remembering(polynomial.terms, polynomial.as_written))

    if expression.is_Mul:
        below = [1 / part for part in expression.args if _is_divisor(part)]
        above = [part for part in expression.args if not _is_divisor(part)]
        return operations.quotient(scalar(sympy.Mul(*above)), scalar(sympy.Mul(*below)))
    if expression.is_Pow and expression.exp.is_number:
        return operations.power(scalar(expression.base), _number(expression.exp))
    if isinstance(expression, sympy.Abs):
        return operations.absolute(scalar(expression.args[0]))
    if isinstance(expression, sympy.Min | sympy.Max):
        return operations.extreme(type(expression).__name__.lower(), list(map(scalar, expression.args)))
    raise ModelError(f"{expression} is not a polynomial, a quotient, a root, Abs, Min or Max")


def _is_divisor(factor: Any) -> bool:
    return bool(factor.is_Pow and not factor.is_number and factor.exp.is_number and factor.exp.is_negative)


def _polynomial(expression: Any, index_of: Mapping[Any, int], operations: Operations) -> Polynomial:
    """Walks the tree itself: a SymPy Poly over many variables is slow, and overflows the stack."""
    if expression.is_Symbol:
        return Polynomial.variable(index_of[expression])
    if isinstance(expression, sympy.Sum | sympy.Product) and (done := expression.doit()) != expression:
        return _polynomial(done, index_of, operations)
    if expression.is_number:
        return Polynomial.constant(_number(expression))
    if expression.is_Add:
        return _sum([_polynomial(part, index_of, operations) for part in expression.args])
    if expression.is_Mul and not any(map(_is_divisor, expression.args)):
        factors = [_polynomial(part, index_of, operations) for part in expression.args]
    elif (
        expression.is_Pow
        and expression.exp.is_number
        and expression.exp.is_nonnegative
        and (expression.exp % 1).is_zero
    ):
        base, exponent = _polynomial(expression.base, index_of, operations), int(expression.exp)
        if exponent > MAX_DEGREE:
            raise LimitError(f"the degree of {expression} is above the limit of {MAX_DEGREE}")
        size = len(base.variables())
        if (
            min(math.comb(len(base) + exponent, exponent), math.comb(size + base.degree * exponent, size))
            > MAX_TERMS
        ):
            raise LimitError(f"{expression} expands to more than {MAX_TERMS:,} terms")
        factors = [base] * exponent
    else:
        return Polynomial(as_terms(_operation(expression, index_of, operations)))
    if sum(factor.degree for factor in factors) > MAX_DEGREE:
        raise LimitError(f"the degree of {expression} is above the limit of {MAX_DEGREE}")
    product = Polynomial.constant(1)
    for factor in factors:
        if len(product) * len(factor) > 4 * MAX_TERMS:
            raise LimitError(f"{expression} expands to more than {MAX_TERMS:,} terms")
        product = product * factor
    if not (sums := Counter(id(factor) for factor in factors if len(factor) > 1)):
        return product
    single = reduce(Polynomial.__mul__, (f for f in factors if len(f) < 2), Polynomial.constant(1))
    monomial, coefficient = next(iter(single.terms.items()), ((), 0))
    by_identity = {id(factor): factor.as_written for factor in factors}
    written = written_product(coefficient, monomial, ((by_identity[key], k) for key, k in sums.items()))
    return Polynomial(remembering(product.terms, written))


def _sum(parts: list[Polynomial]) -> Polynomial:
    total = Polynomial.from_terms(term for part in parts for term in part.terms.items())
    if not any(part.written for part in parts):
        return total
    return Polynomial(remembering(total.terms, written_sum(part.as_written for part in parts)))
