"""The options of a run, validated once. The command line imports this, so it loads no numerics."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

from polyrelax.model.errors import UsageError

METHODS = ("auto", "penalized", "lasserre", "global", "local")
# Roughly from the cheapest to the most costly.
RELAXATIONS = (
    *("lp", "dd", "eigen-socp", "mixed", "parabolic", "socp", "minors", "cycle-sdp"),
    *("sdp", "dnn", "lagrangian-dnn", "lasserre"),
)
BASES = ("standard", "sdp")
LIFTINGS = ("auto", "scalar", "matrix")
SPARSITIES = ("auto", "none", "correlative", "term", "both")
PENALIZABLE = ("parabolic", "socp", "minors", "sdp")
CUTS = ("box", "mccormick", "rlt", "triangle", "psd")
SEPARATED_CUTS = ("triangle", "psd")


def require_choice(what: str, value: object, choices: Iterable[str]) -> None:
    known = list(choices)
    if value not in known:
        close = get_close_matches(str(value), known, 1)
        hint = f"did you mean '{close[0]}'? " if close else ""
        raise UsageError(f"unknown {what} '{value}': {hint}choose from {', '.join(known)}")


def parse_cuts(cuts: str | Sequence[str]) -> tuple[str, ...]:
    """Accepts "box,rlt", "box rlt", a list of names, or "none"."""
    text = cuts if isinstance(cuts, str) else ",".join(map(str, cuts))
    names = text.replace(",", " ").lower().split()
    for name in names:
        require_choice("cut family", name, ("none", *CUTS))
    if "none" in names and len(names) > 1:
        raise UsageError("cuts are either 'none' or a list of families, not both")
    return tuple(name for name in CUTS if name in names)


@dataclass(frozen=True)
class Settings:
    """None leaves the choice to the method. docs/commands.md explains each option."""

    method: str = "auto"
    relaxation: str | None = None
    cuts: tuple[str, ...] | None = None
    order: int | None = None
    sparsity: str = "auto"
    blocks: int | None = None
    basis: str = "standard"
    lifting: str = "auto"
    eta: float | None = None
    rounds: int | None = None
    momentum: float | None = None
    start: str | Mapping[str, float] | None = None
    polish: bool = True
    solver: str = "auto"
    time_limit: float = 60.0
    gap: float = 1e-4
    absolute_gap: float = 1e-6
    seed: int = 0
    workers: int | None = None
    scheduler: str | None = None
    checkpoint: str | None = None
    certificate: str | None = None
    rigorous: bool = False
    all_solutions: bool = False

    @classmethod
    def of(cls, **options: Any) -> Settings:
        for name in options:
            require_choice("option", name, (field.name for field in fields(cls)))
        if options.get("cuts") is not None:
            options["cuts"] = parse_cuts(options["cuts"])
        if "time_limit" in options and options["time_limit"] is None:
            options["time_limit"] = math.inf
        if hasattr(options.get("start"), "tolist"):
            options["start"] = options["start"].tolist()
        for name in ("checkpoint", "certificate"):
            if options.get(name) is not None:
                options[name] = os.fspath(options[name])
        return cls(**options)

    def __post_init__(self) -> None:
        require_choice("method", self.method, METHODS)
        if self.relaxation is not None:
            require_choice("relaxation", self.relaxation, RELAXATIONS)
        if self.method == "penalized" and self.relaxation not in (None, *PENALIZABLE):
            raise UsageError(f"'{self.relaxation}' cannot be penalized: choose from {', '.join(PENALIZABLE)}")
        self._require("time_limit", Real, 0, "a positive number of seconds, or inf", below=None)
        require_choice("sparsity", self.sparsity, SPARSITIES)
        require_choice("basis", self.basis, BASES)
        require_choice("lifting", self.lifting, LIFTINGS)
        if (self.basis == "sdp" or self.lifting == "matrix") and self.relaxation not in (None, "parabolic"):
            raise UsageError("--basis sdp and --lifting matrix belong to --relaxation parabolic")
        if self.basis == "sdp" and set(self.cuts or ()) & set(SEPARATED_CUTS):
            raise UsageError("triangle and psd cuts cannot be separated in the SDP's basis; use --cuts rlt")
        self._require("blocks", Integral, 0, "a positive whole number")
        self._require("order", Integral, 0, "a whole number from 1 to 128", below=129)
        self._require("eta", Real, 0, "a positive number")
        self._require("rounds", Integral, 0, "a positive whole number")
        self._require("momentum", Real, -math.ulp(0), "a number from 0 to below 1", below=1)
        self._require("gap", Real, -math.ulp(0), "a number that is 0 or more")
        self._require("absolute_gap", Real, 0, "a positive number")
        self._require("workers", Integral, 0, "a whole number from 1 to 1024", below=1025)
        if self.relaxation == "lasserre" and set(self.cuts or ()) & set(SEPARATED_CUTS):
            raise UsageError("triangle and psd cuts do not apply to lasserre; raise --order instead")
        if self.checkpoint and self.method not in ("auto", "global"):
            raise UsageError("a checkpoint saves branch and bound, so it needs --method auto or global")
        if self.all_solutions and self.method in ("local", "penalized"):
            raise UsageError(
                f"--all needs a proof of the optimum, which --method {self.method} does not seek"
            )
        self._require("seed", Integral, -1, "a whole number that is 0 or more")

    def _require(
        self, name: str, kind: type, above: float, wanted: str, below: float | None = math.inf
    ) -> None:
        value: Any = getattr(self, name)
        if value is None and getattr(Settings, name) is None:
            return
        is_number = isinstance(value, kind)
        if not (is_number and value > above and (below is None or value < below)):
            raise UsageError(f"{name.replace('_', ' ')} must be {wanted}, not {value!r}")

    @property
    def asks_for_hierarchy(self) -> bool:
        return "lasserre" in (self.method, self.relaxation) or bool(self.order and not self.relaxation)

    @property
    def leaves_relaxation_open(self) -> bool:
        return self.relaxation is None and self.cuts is None and not self.order and self.method != "lasserre"

    @property
    def unit(self) -> float:
        """The size of an objective for which the absolute gap is as fine as the default is for 1."""
        return min(1.0, self.absolute_gap / Settings.absolute_gap)

    def allows(self, *relaxations: str) -> bool:
        """Whether the user has chosen no relaxation, or one of these."""
        return self.relaxation in (None, *relaxations)

    def tolerance(self, objective: float) -> float:
        """How far a bound may lie from a point that is called optimal."""
        return max(self.absolute_gap, self.gap * abs(objective))
