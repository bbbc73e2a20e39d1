"""A model as MathML."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable

from polyrelax.model.algebraic.statement import Operation, Operator
from polyrelax.model.polynomial import Number, Polynomial, powers
from polyrelax.model.problem import Problem, Variable
from polyrelax.model.text import escaped

_SHOWN_TERMS = 24
_SHOWN_ROWS = 40
_LONGEST_OPERATION = 6000


def _name(name: str) -> str:
    if indexed := re.fullmatch(r"([^\[]+)\[(.+)\]", name) or re.fullmatch(r"([^\W\d_])(\d+)", name):
        return f"<msub><mi>{escaped(indexed[1])}</mi><mn>{escaped(indexed[2])}</mn></msub>"
    return f"<mi>{escaped(name)}</mi>"


def _number(value: Number) -> str:
    shown = "∞" if math.isinf(value) else f"{abs(float(value)):.6g}"
    return f"<mn>{'−' * (value < 0)}{shown}</mn>"


def _terms(polynomial: Polynomial, symbols: Callable[[int], str], most: int = _SHOWN_TERMS) -> list[str]:
    pieces: list[str] = []
    for monomial, coefficient in sorted(polynomial.terms.items(), key=lambda t: (-len(t[0]), t[0]))[:most]:
        factors = [
            symbols(v) if k == 1 else _raised(symbols(v), f"<mn>{k}</mn>") for v, k in powers(monomial)
        ]
        size = [] if abs(float(coefficient)) == 1 and factors else [_number(abs(float(coefficient)))]
        form = "infix" if pieces else "prefix"
        sign = (
            f'<mo form="{form}">{"−" if coefficient < 0 else "+"}</mo>' if pieces or coefficient < 0 else ""
        )
        pieces.append(sign + '<mspace width="0.17em"/>'.join(size + factors))
    if (hidden := len(polynomial) - most) > 0:
        pieces.append(f'<mo form="infix">+</mo><mtext>{hidden:,} more terms</mtext>')
    return pieces or [_number(0)]


def _raised(base: str, exponent: str) -> str:
    base = _within(base) if base.startswith(("<mfrac", "<msup", "<mrow>")) else base
    return f"<msup>{base}{exponent}</msup>"


def _within(content: str, opening: str = "(", closing: str = ")") -> str:
    return f"<mrow><mo>{opening}</mo>{content}<mo>{closing}</mo></mrow>"


def _operation(operation: Operation, symbols: Callable[[int], str]) -> str:
    operator, operands, exponent = operation
    parts = [f"<mrow>{''.join(_terms(operand, symbols, 8))}</mrow>" for operand in operands[:8]]
    listed = "<mo>,</mo>".join(parts + ["<mi>…</mi>"] * (len(operands) > 8))
    if operator is Operator.QUOTIENT:
        return f"<mfrac>{parts[0]}{parts[1]}</mfrac>"
    if operator is Operator.POWER:
        is_name = list(operands[0].terms.values()) == [1] and operands[0].degree == 1
        base = symbols(min(operands[0].variables())) if is_name else parts[0]
        return f"<msqrt>{base}</msqrt>" if 2 * exponent == 1 else _raised(base, f"<mn>{exponent}</mn>")
    if operator is Operator.STEP:
        return _within(f"{listed}<mo>≥</mo><mn>0</mn>", "[", "]")
    if operator in (Operator.ABS, Operator.NORM):
        return _within(listed, *["|" if operator is Operator.ABS else "‖"] * 2)
    return f"<mrow><mi>{operator}</mi>{_within(listed)}</mrow>"


def _symbols(problem: Problem) -> Callable[[int], str]:
    """Each variable, and each operation as the user wrote it."""
    names, operations = problem.own_names, list[str]()

    def symbol(index: int) -> str:
        return _name(names[index]) if index < len(names) else operations[index - len(names)]

    for operation in problem.algebraic.statement.operations if problem.algebraic else ():
        markup = _operation(operation, symbol)
        operations.append(markup if len(markup) < _LONGEST_OPERATION else "<mi>…</mi>")
    return symbol


def _formula(pieces: Iterable[str]) -> str:
    """One element a term, so that a long sum breaks into lines."""
    return "<wbr>".join(f"<math>{piece}</math>" for piece in pieces)


def _relation(symbol: str) -> str:
    return f'<mo form="infix">{symbol}</mo>'


def _between(lower: Number, pieces: list[str], upper: Number) -> list[str]:
    if lower == upper:
        return [*pieces, _relation("=") + _number(upper)]
    if upper == math.inf:
        return [*pieces, _relation("≥") + _number(lower)]
    left = [] if lower == -math.inf else [_number(lower) + _relation("≤")]
    return [*left, *pieces, _relation("≤") + _number(upper)]


def _domain(variable: Variable) -> str:
    if variable.is_two_valued and variable == Variable(variable.name, kind=variable.kind):
        return f"<mtext>{{{'0' if variable.lower == 0 else '−1'}, 1}}</mtext>"
    whole = '<mi mathvariant="normal">ℤ</mi>' if variable.is_discrete else '<mi mathvariant="normal">ℝ</mi>'
    if variable.lower == -math.inf and variable.upper == math.inf:
        return whole
    ends = f"{_number(variable.lower)}<mtext>,&nbsp;</mtext>{_number(variable.upper)}"
    left, right = "(" if variable.lower == -math.inf else "[", ")" if variable.upper == math.inf else "]"
    interval = f"<mtext>{left}</mtext>{ends}<mtext>{right}</mtext>"
    return whole + _relation("∩") + interval if variable.is_discrete else interval


def mathematics(problem: Problem) -> str:
    statement, symbols, size = (
        problem.algebraic and problem.algebraic.statement,
        _symbols(problem),
        len(problem.own_names),
    )
    problem = problem.stated
    constraints = problem.constraints[: statement.typed_rows if statement else None]
    most = _SHOWN_TERMS if problem.term_count < 300 else 5
    rows = [(str(problem.sense), _formula(_terms(problem.objective, symbols)), "")]
    for number, row in enumerate(constraints[:_SHOWN_ROWS]):
        formula = _formula(_between(row.lower, _terms(row.body, symbols, most), row.upper))
        if statement and (condition := statement.conditions.get(number)):
            value = _number(int(not condition.constant_term))
            formula = (
                _formula([symbols(min(condition.variables())) + _relation("=") + value + _relation("⇒")])
                + formula
            )
        rows.append(("" if number else "subject to", formula, row.name))
    if (hidden := len(constraints) - _SHOWN_ROWS) > 0:
        rows.append(("", f"and {hidden:,} more constraints", ""))
    rows += [("", escaped(text), "") for text in (statement.sets[:_SHOWN_ROWS] if statement else ())]
    groups: dict[str, list[str]] = {}
    for variable in problem.variables[:size]:
        groups.setdefault(_domain(variable), []).append(variable.name)
    for domain, members in list(groups.items())[:_SHOWN_ROWS]:
        shown = (
            [*map(_name, members)]
            if len(members) <= 8
            else [*map(_name, members[:3]), "<mi>…</mi>", _name(members[-1])]
        )
        count = f"{len(members):,} variables" if len(members) > 8 else ""
        rows.append(("", _formula(["<mo>,</mo>".join(shown) + _relation("∈") + domain]), count))
    if len(groups) > _SHOWN_ROWS:
        rows.append(("", "and more variables, with other bounds", ""))
    cells = (
        f"<tr><td>{lead}</td><td>{body}</td><td class='note'>{escaped(note)}</td></tr>"
        for lead, body, note in rows
    )
    return f"<table class='model'>{''.join(cells)}</table>"
