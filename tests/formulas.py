"""Random algebraic models as text, which NumPy also evaluates on a grid."""

import random
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce

import numpy as np

from tests.helpers import scip_model

NAMES = "xyz"
FUNCTIONS = {
    "sqrt": np.sqrt,
    "abs": np.abs,
    "max": lambda *parts: reduce(np.maximum, parts),
    "min": lambda *parts: reduce(np.minimum, parts),
    "norm": np.hypot,
}


@dataclass
class Formulas:
    box: list
    objective: str
    row: str
    side: float

    @property
    def text(self):
        declared = "".join(f"var {n} in [{a}, {b}]\n" for n, (a, b) in zip(NAMES, self.box, strict=False))
        return f"{declared}minimize {self.objective}\nsubject to {self.row} <= {self.side}"

    def at(self, *point):
        """The objective, NaN outside the domain, and by how much the row is missed."""
        names = FUNCTIONS | {
            name: np.asarray(value, float) for name, value in zip(NAMES, point, strict=False)
        }
        names["over"] = lambda above, below: above / np.where(below == 0, np.nan, below)
        with np.errstate(all="ignore"):
            value, row = (eval(_for_numpy(text), names) for text in (self.objective, self.row))
        return value + 0 * row, row - self.side


def _for_numpy(text):
    return text.replace("^", "**").replace("( (", "over((").replace(") / (", "), (")


def _formula(generator, names, depth):
    def linear():
        terms = [
            f"{generator.choice([-2, -1, 1, 1, 3])}*{name}"
            for name in generator.sample(names, generator.randint(1, len(names)))
        ]
        return " + ".join([*terms, str(generator.choice([0, 0, 1, -1, 5]))])

    def inner():
        if depth and generator.random() < 0.4:
            return _formula(generator, names, depth - 1)
        return linear() + f" + {generator.choice(names)}^2*{generator.choice([-2, 0.5])}" * (
            generator.random() < 0.3
        )

    shape = generator.choice(
        ["( ({}) / ({}))", "( ({}) / ({}))", "sqrt({})", "({})^(2/3)", "({})^1.5", "abs({})", "max({}, {})",
         "min({}, {}, 1)", "norm({}, {})"]
    )  # fmt: skip
    factor = generator.choice(["1", "-1", "2", "-0.5", generator.choice(names)])
    return f"{factor}*{shape.format(inner(), inner())} + {linear()}"


def random_model(seed):
    """Divisors change sign or vanish with their dividend, bases reach 0, and each term has either sign."""
    generator = random.Random(seed)
    names = list(NAMES[: 1 + seed % 3])
    box = [generator.choice([(0, 2), (-2, 2), (-1, 3), (1, 4)]) for _ in names]
    objective = " + ".join(_formula(generator, names, 1) for _ in range(generator.randint(1, 2)))
    return Formulas(box, objective, _formula(generator, names, 0), generator.choice([0, 2, 5, 20]))


def wrong_on_grid(model, result):
    """What a result says that the grid or its own point refutes."""
    steps = (40001, 601, 73)[len(model.box) - 1]
    value, miss = model.at(*np.meshgrid(*(np.linspace(low, high, steps) for low, high in model.box)))
    best = value[(miss <= -1e-9) & (np.abs(value) < 1e9)].min(initial=np.inf)
    if result.status == "infeasible" and best < np.inf:
        return "infeasible"
    if result.bound is not None and result.bound > best + 1e-7 * max(1, abs(best)):
        return f"the bound {result.bound} passes {best}"
    if result.variables is None:
        return None
    value, miss = model.at(*result.variables.values())
    if abs(result.objective) < 1e6 and not abs(value - result.objective) <= 1e-5 * max(1, abs(value)):
        return f"the point has the value {value}, not {result.objective}"
    return f"the row is missed by {miss}" if miss > 1e-4 else None


def wrong_by_scip(model, problem, result):
    """SCIP's point refutes a bound, once NumPy has confirmed it."""
    peer = scip_model(problem)
    unknowns = sorted(peer.getVars(), key=lambda variable: variable.getIndex())[: len(model.box)]
    peer.setParams({"limits/gap": 1e-5, "limits/time": 0.3})
    # It gives up on some LPs beside a vanishing divisor.
    with suppress(Exception):
        peer.optimize()
    if not peer.getNSols():
        return None
    value, miss = model.at(
        *(np.clip(peer.getVal(v), *ends) for v, ends in zip(unknowns, model.box, strict=True))
    )
    bound = np.inf if result.status == "infeasible" else -np.inf if result.bound is None else result.bound
    return f"SCIP reaches {value}" if miss <= 0 and value < bound - 1e-6 * max(1, abs(value)) else None
