"""What the names of a model stand for."""

from __future__ import annotations

from dataclasses import dataclass, field
from difflib import get_close_matches
from itertools import islice

from polyrelax.model.errors import ModelError
from polyrelax.parse.algebra import Scalar
from polyrelax.parse.layout import RESERVED_WORDS
from polyrelax.parse.source import Source, quoted

Value = Scalar | tuple["Value", ...]
Key = tuple[int, ...]


_SUGGESTION_CANDIDATES = 5000
_SUGGESTION_LENGTH = 60


def indexed_name(name: str, key: Key) -> str:
    return f"{name}[{','.join(map(str, key))}]" if key else name


@dataclass(slots=True)
class Family:
    """An indexed variable, `let` or `param`."""

    name: str
    dimensions: int
    members: dict[Key, Value] = field(default_factory=dict)

    def missing(self, key: Key) -> ModelError:
        if len(key) != self.dimensions:
            wanted = "1 index" if self.dimensions == 1 else f"{self.dimensions} indices"
            return ModelError(f"{quoted(self.name)} takes {wanted}, not {len(key)}")
        spans = ", ".join(f"{min(axis)}..{max(axis)}" for axis in zip(*self.members, strict=True))
        known = f"the declared indices lie in [{spans}]" if spans else "the declared range is empty"
        return ModelError(
            f"index out of range: {quoted(indexed_name(self.name, key))} does not exist; {known}"
        )


class Scope:
    """Declared names and the indices of running loops share one table, so neither hides the other."""

    def __init__(self, source: Source) -> None:
        self.values: dict[str, Value | Family] = {}
        self._declared_at: dict[str, int] = {}
        self._source = source

    def require_unused(self, name: str, at: int) -> None:
        if name.lower() in RESERVED_WORDS:
            raise self._source.error(f"'{name}' is a reserved word; choose another name", at)
        if name in self._declared_at:
            line = self._source.line_number(self._declared_at[name])
            raise self._source.error(
                f"{quoted(name)} is already declared on line {line}; choose another name", at
            )
        if name in self.values:
            raise self._source.error(f"{quoted(name)} is already an index here; choose another name", at)

    def declare(self, name: str, value: Value | Family, at: int) -> None:
        self.require_unused(name, at)
        self.values[name] = value
        self._declared_at[name] = at

    def unknown(self, name: str) -> ModelError:
        if name == "j":
            return ModelError("unknown name 'j'; declare it before use, or write 1j for the imaginary unit")
        if name.lower() == "nan":
            return ModelError("NaN is not a number that a model can use; replace it with a finite one")
        return ModelError(f"unknown name {quoted(name)}; {self._suggestion(name)}")

    def _suggestion(self, name: str) -> str:
        stem = name.rstrip("0123456789")
        if stem != name and isinstance(self.values.get(stem.rstrip("_")), Family | tuple):
            return f"did you mean {quoted(stem.rstrip('_') + f'[{name[len(stem) :]}]')}?"
        if len(name) <= _SUGGESTION_LENGTH:
            for cut in range(1, len(name)):
                if name[:cut] in self.values and name[cut:] in self.values:
                    return f"did you mean '{name[:cut]}*{name[cut:]}'?"
            names = islice(self.values, _SUGGESTION_CANDIDATES)
            by_lower_case = {known.lower(): known for known in names}
            for close in get_close_matches(name.lower(), by_lower_case, n=1, cutoff=0.5):
                return f"did you mean {quoted(by_lower_case[close])}?"
        return "declare it with 'var' or 'param' before use"
