"""The coefficients of a branch's flows, and the arc that its angle limits leave."""

from __future__ import annotations

import math
from functools import lru_cache

from polyrelax.formats.matpower.matrices import quotient
from polyrelax.model.errors import ModelError
from polyrelax.model.precision import LAST_DIGITS, Number, Rounded, irrational, ratio, reads_doubles

# At one end, the flow is (p + jq) |V|^2 + (c + js) V conj(V'). This is p, q, c, s, -c, -s.
End = tuple[Number, Number, Number, Number, Number, Number]


def turn(degrees: Number) -> tuple[Number, Number]:
    """The cosine and the sine."""
    return _turn(float(degrees), reads_doubles())


@lru_cache(maxsize=256)
def _turn(degrees: float, in_doubles: bool) -> tuple[Number, Number]:
    if not degrees and not in_doubles:
        return 1, 0
    angle = math.radians(degrees)
    # Stored certificates rest on these very values, with their 16 places.
    cos, sin = round(math.cos(angle), 16), round(math.sin(angle), 16)
    error = 1e-16 + LAST_DIGITS * abs(angle)
    return irrational(cos, error), irrational(sin, error)


def flow_coefficients(
    resistance: Number, reactance: Number, charging: Number, tap: Number, shift: Number
) -> tuple[End, End]:
    """At the from end and at the to end."""
    kinds = {type(resistance), type(reactance), type(charging), type(tap)}
    if not shift and float not in kinds and Rounded not in kinds:
        return _in_integers(resistance, reactance, charging, tap)
    impedance, (cos, sin) = resistance**2 + reactance**2, turn(shift)
    # The conjugate of the admittance is g + jb.
    g, b = quotient(resistance, impedance), quotient(reactance, impedance)
    charged = b - quotient(charging, 2)

    def end(own: Number, sin: Number) -> End:
        c, s = quotient(-(g * cos - b * sin), tap), quotient(-(g * sin + b * cos), tap)
        return g * own, charged * own, c, s, -c, -s

    return end(tap**-2 if float in kinds else quotient(1, tap * tap), -sin), end(1, sin)


def _in_integers(resistance: Number, reactance: Number, charging: Number, tap: Number) -> tuple[End, End]:
    """The same without a shift. Fractions would reduce every step, and take several times as long."""
    (r, r_scale), (x, x_scale) = resistance.as_integer_ratio(), reactance.as_integer_ratio()
    (c, c_scale), (t, t_scale) = charging.as_integer_ratio(), tap.as_integer_ratio()
    r, x, scale = r * x_scale, x * r_scale, r_scale * x_scale
    g, b, bottom = r * scale, x * scale, r * r + x * x
    charged, charged_bottom = 2 * b * c_scale - c * bottom, 2 * c_scale * bottom
    factor, under = t_scale if t > 0 else -t_scale, bottom * abs(t)
    plus = ratio(g * factor, under), ratio(b * factor, under)
    mutual = ratio(-g * factor, under), ratio(-b * factor, under), *plus
    if t == t_scale:
        return (both := (plus[0], ratio(charged, charged_bottom), *mutual)), both
    return (
        (ratio(g * t_scale**2, bottom * t * t), ratio(charged * t_scale**2, charged_bottom * t * t), *mutual),
        (ratio(g, bottom), ratio(charged, charged_bottom), *mutual),
    )


def arc(least: Number, most: Number) -> tuple[Number, Number] | None:
    """The angle differences that two limits allow, in degrees, or None for all."""
    if least > most:
        raise ModelError("angmin is above angmax")
    if least == most == 0 or (least <= -180 and most >= 180):
        return None
    if most - least <= 180:
        return least, most
    # A difference lies between -180 and 180 degrees, so a limit beyond that is none.
    if most < -180 or least > 180:
        raise ModelError("these angle limits allow no difference between -180 and 180 degrees")
    return max(least, -180), min(most, 180)


def stays_acute(
    resistance: Number, reactance: Number, charging: Number, limit: Number, lowest: Number
) -> bool:
    """Whether the rating keeps the angle across the impedance z below 90 degrees.

    With the flow S at the to end, whose voltage is at least `lowest`, the product of the voltages
    across z has the real part (1 - x b / 2) |V|^2 - Re(S conj(z)).
    """
    own = (1 - float(reactance) * float(charging) / 2) * float(lowest) ** 2
    return own > 1e-6 + 1.001 * float(limit) * math.hypot(resistance, reactance)
