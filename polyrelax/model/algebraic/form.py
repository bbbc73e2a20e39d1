"""Puts the polynomial form of a statement together."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import chain

from polyrelax.model.algebraic.definitions import Definitions
from polyrelax.model.algebraic.pushes import Push, Pushes
from polyrelax.model.algebraic.ranges import Ranges
from polyrelax.model.algebraic.statement import STEEP, Algebraic, Operator, Statement
from polyrelax.model.errors import LimitError, ModelError, Place
from polyrelax.model.limits import MAX_CONSTRAINTS, MAX_VARIABLES
from polyrelax.model.problem import Constraint, Kind, Problem, Variable
from polyrelax.model.text import free_prefix
from polyrelax.model.written import Renumbering


def polynomial_form(
    statement: Statement, is_plain: bool = False, place_of: Callable[[int], Place | None] = lambda _: None
) -> Problem:
    """The user's variables and rows come first. If `is_plain`, each further variable equals its operation.

    The form has every point of the statement, and beyond them only points at which a divisor is zero.
    """
    stated, own, ranges = statement.problem, statement.own, Ranges(statement)
    poles = tuple(_poles(statement, ranges, place_of))
    pushes, definitions = Pushes(statement, ranges), Definitions(statement, ranges, is_plain)
    steep = dict(_steep(statement, ranges, pushes))
    operands = (operand for operation in statement.operations for operand in operation.operands)
    uses = Counter(v for p in chain(stated.polynomials(), operands) for m in p.terms for v in m if v >= own)
    defining = {number for _, number in pushes.defined}
    rows: list[Constraint] = []
    further: list[Constraint] = []
    for number, row in enumerate(stated.constraints):
        if number in statement.conditions:
            row, *others = definitions.conditional(row, statement.conditions[number])
            further += others
        elif len(row.body) <= 2 and not is_plain and number not in defining:
            for index in [m[0] for m in row.body.terms if len(m) == 1 and uses[m[0]] == 1][:1]:
                if product := definitions.multiplied_out(row, index):
                    row, pushes.of_operation[index] = product, Push.NONE
        rows.append(row)
    for number in range(own, len(stated.variables)):
        if push := pushes.of_operation[number]:
            definitions.define(number, Push.BOTH if is_plain else push)

    bodies = (row.body for row in chain(rows, further, (row for _, row in definitions.rows)))
    kept = sorted({v for body in chain([stated.objective], bodies) for v in body.variables() if v >= own})
    if own + len(kept) > MAX_VARIABLES or len(rows) + len(further) + len(definitions.rows) > MAX_CONSTRAINTS:
        raise LimitError(
            f"as a polynomial model, this has more than {MAX_VARIABLES:,} variables "
            f"or {MAX_CONSTRAINTS:,} constraints"
        )
    algebraic = Algebraic(
        statement, tuple(definitions.operations), tuple(kept), tuple(pushes.defined), steep, poles
    )
    prefix = free_prefix("aux", (name.lower() for name in stated.names[:own]))
    names = {number: f"{prefix}{count}" for count, number in enumerate(kept, 1)}
    added = (
        Variable(name, *ranges.of_variable[number], _kind(algebraic, number))
        for number, name in names.items()
    )
    renumbering = Renumbering({number: index for index, number in enumerate(kept, own)}, own)
    every = chain(rows, further, _named(definitions.rows, names))
    return replace(
        stated,
        variables=(*stated.variables[:own], *added),
        objective=stated.objective.renumbered(renumbering),
        constraints=tuple(replace(row, body=row.body.renumbered(renumbering)) for row in every),
        start=algebraic.lifted(stated.start) if stated.start else {},
        notes={index: algebraic.texts[number] for index, number in enumerate(kept, own)},
        algebraic=algebraic,
    )


def plain_form(problem: Problem) -> Problem:
    """In it, multipliers are those of the rows as stated, and a point has one set of further values."""
    if problem.algebraic is None:
        return problem
    plain = polynomial_form(problem.algebraic.statement, is_plain=True)
    again = problem.in_doubles and partial(_plain_form_of, problem.in_doubles)
    return replace(
        plain, name=problem.name, is_rounded=problem.is_rounded, remarks=problem.remarks, in_doubles=again
    )


def _plain_form_of(read: Callable[[], Problem]) -> Problem:
    return plain_form(read())


def _poles(statement: Statement, ranges: Ranges, place_of: Callable[[int], Place | None]) -> Iterator[int]:
    for number, (operator, operands, _) in enumerate(statement.operations, statement.own):
        if operator is Operator.QUOTIENT and (reach := ranges.of(operands[1])).has_zero:
            # An operation with an empty domain has the range [0, 0] too, and makes the model infeasible.
            is_nil = reach.lower == reach.upper and max(operands[1].variables()) < statement.own
            if is_nil or not statement.problem.reduce_polynomial(operands[1]):
                raise ModelError(
                    "division by zero: this divisor is 0 wherever its variables are within their bounds",
                    place_of(number - statement.own),
                )
            yield number


def _steep(statement: Statement, ranges: Ranges, pushes: Pushes) -> Iterator[tuple[int, float]]:
    """A root that is only pushed down gains nothing from a base that should be 0."""
    for number, (operator, operands, exponent) in enumerate(statement.operations, statement.own):
        is_root = operator is Operator.POWER and exponent < 1 and pushes.of_operation[number] & Push.UP
        if is_root or operator is Operator.QUOTIENT:
            least, most = ranges.of(operands[-1]).sizes
            if least < STEEP * (size := max(float(min(most, 1)), 1e-300)):
                yield number, size


def _kind(algebraic: Algebraic, number: int) -> Kind:
    operator = algebraic.operations[number - algebraic.own].operator
    return Kind.BINARY if operator in (Operator.FLAG, Operator.STEP) else Kind.REAL


def _named(rows: list[tuple[int, Constraint]], names: Mapping[int, str]) -> Iterator[Constraint]:
    counts: Counter[int] = Counter()
    for number, row in rows:
        counts[number] += 1
        yield replace(row, name=f"define_{names[number]}_{counts[number]}") if number in names else row
