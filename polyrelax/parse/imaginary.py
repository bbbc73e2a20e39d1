"""Complex values. The imaginary unit is kept as one more variable, whose square is -1."""

from __future__ import annotations

import cmath
from collections.abc import Callable

from polyrelax.model.errors import ModelError
from polyrelax.model.polynomial import Monomial
from polyrelax.model.precision import irrational
from polyrelax.parse import algebra
from polyrelax.parse.algebra import Scalar, Terms, as_terms, simplified
from polyrelax.parse.arithmetic import FUNCTIONS, divide, settle
from polyrelax.parse.budget import Budget

# It sorts before every real variable.
UNIT: Monomial = (-1,)
# Where irrational constants are rounded, an imaginary part this small, relatively, is what is left of zero.
_ROUNDING = 1e-13


def reduced(value: Scalar) -> Scalar:
    if not isinstance(value, dict) or not any(monomial[:2] == UNIT * 2 for monomial in value):
        return value
    total: Terms = {}
    for monomial, coefficient in value.items():
        count = monomial.count(-1)
        short = monomial[count - count % 2 :]
        total[short] = settle(total.get(short, 0) + (-coefficient if count % 4 > 1 else coefficient))
    return simplified(total)


def parts(value: Scalar) -> tuple[Scalar, Scalar]:
    if not isinstance(value, dict) or all(monomial[:1] != UNIT for monomial in value):
        return value, 0
    real = {monomial: c for monomial, c in value.items() if monomial[:1] != UNIT}
    return simplified(real), simplified({m[1:]: c for m, c in value.items() if m[:1] == UNIT})


def conjugate(value: Scalar) -> Scalar:
    return {m: -c if m[:1] == UNIT else c for m, c in value.items()} if isinstance(value, dict) else value


def squared_modulus(value: Scalar, budget: Budget) -> Scalar:
    return algebra.sum_of_squares(parts(value), budget)


def is_constant(value: object) -> bool:
    return not isinstance(value, dict) or value.keys() <= {(), UNIT}


def reciprocal(constant: Terms) -> Scalar:
    size = sum(coefficient * coefficient for coefficient in constant.values())
    return {
        monomial: divide(coefficient, size) for monomial, coefficient in as_terms(conjugate(constant)).items()
    }


def apply(name: str, constant: Terms) -> Scalar:
    """A function of a complex constant."""
    real, imaginary = constant.get((), 0), constant.get(UNIT, 0)
    if name == "abs":
        return FUNCTIONS["sqrt"](settle(real * real + imaginary * imaginary))
    if name == "exp":
        size = FUNCTIONS["exp"](real)
        return simplified({(): size * FUNCTIONS["cos"](imaginary), UNIT: size * FUNCTIONS["sin"](imaginary)})
    if name not in ("sqrt", "sin", "cos", "log"):
        raise ModelError(f"{name} needs a real number; apply it to re(...) or im(...)")
    function: Callable[[complex], complex] = getattr(cmath, name)
    value = function(complex(float(real), float(imaginary)))
    return simplified({(): settle(irrational(value.real)), UNIT: settle(irrational(value.imag))})


def require_real(value: Scalar, what: str) -> Scalar:
    real, imaginary = parts(value)
    size = max(map(abs, map(float, as_terms(real).values())), default=0.0) if imaginary else 0.0
    if any(type(c) is int or abs(float(c)) > _ROUNDING * size for c in as_terms(imaginary).values()):
        raise ModelError(f"{what} must be real, but this has an imaginary part; take re(...) or abs2(...)")
    return real
