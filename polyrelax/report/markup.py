"""A model as MathML."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence

from polyrelax.model.polynomial import Number, Polynomial, powers
from polyrelax.model.problem import Problem, Variable
from polyrelax.model.text import escaped

_SHOWN_TERMS = 24
_SHOWN_ROWS = 40


def _name(name: str) -> str:
    if indexed := re.fullmatch(r"([^\[]+)\[(.+)\]", name) or re.fullmatch(r"([^\W\d_])(\d+)", name):
        return f"<msub><mi>{escaped(indexed[1])}</mi><mn>{escaped(indexed[2])}</mn></msub>"
    return f"<mi>{escaped(name)}</mi>"


def _number(value: Number) -> str:
    shown = "∞" if math.isinf(value) else f"{abs(float(value)):.6g}"
    return f"<mn>{'−' * (value < 0)}{shown}</mn>"


def _terms(polynomial: Polynomial, names: Sequence[str], most: int = _SHOWN_TERMS) -> list[str]:
    pieces: list[str] = []
    for monomial, coefficient in sorted(polynomial.terms.items(), key=lambda t: (-len(t[0]), t[0]))[:most]:
        factors = [
            _name(names[v]) if k == 1 else f"<msup>{_name(names[v])}<mn>{k}</mn></msup>"
            for v, k in powers(monomial)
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
    names, most = problem.names, _SHOWN_TERMS if problem.term_count < 300 else 5
    rows = [(str(problem.sense), _formula(_terms(problem.objective, names)), "")]
    for number, row in enumerate(problem.constraints[:_SHOWN_ROWS]):
        formula = _formula(_between(row.lower, _terms(row.body, names, most), row.upper))
        rows.append(("" if number else "subject to", formula, row.name))
    if (hidden := len(problem.constraints) - _SHOWN_ROWS) > 0:
        rows.append(("", f"and {hidden:,} more constraints", ""))
    groups: dict[str, list[str]] = {}
    for variable in problem.variables:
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
