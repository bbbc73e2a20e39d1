"""Interprets the statements of a case file: assignments, `if`, and MATPOWER's names for columns."""

from __future__ import annotations

import re

from polyrelax.formats.matpower import matrices
from polyrelax.formats.matpower.expressions import NAME, NEVER_RUN, STRING, Evaluator
from polyrelax.formats.matpower.matrices import Matrix, scalar
from polyrelax.model.errors import ModelError
from polyrelax.parse.source import Source


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


# In the order in which each function returns them, which is not that of the columns.
_CONSTANTS = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN")
    | _numbered("LAM_P LAM_Q MU_VMAX MU_VMIN", 14),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}
_DC_COLUMNS = _numbered(
    "F_BUS T_BUS BR_STATUS PF PT QF QT VF VT PMIN PMAX QMINF QMAXF QMINT QMAXT LOSS0 LOSS1"
)

_CALL = r"(?:[ \t]*\([ \t]*\))?"
_HEADING = re.compile(rf"function\b\s*(?:(?P<struct>\w+)|\[(?P<list>[\w\s,]*)\])\s*=\s*(?P<name>\w+){_CALL}")
_FILLER = re.compile(r"[\s;,]*+")
_ENDING = re.compile(r"[;,\n]|\Z")
_KEYWORD = re.compile(r"(?:if|elseif|else|end|endif|endfunction|return)\b")
_ALL_CONSTANTS = re.compile(r"define_constants\b")
_SOME_CONSTANTS = re.compile(rf"\[([\w \t,~]*+)\][ \t]*=[ \t]*({'|'.join(_CONSTANTS)})\b{_CALL}")
_DC_CONSTANTS = re.compile(rf"(\w+)[ \t]*=[ \t]*idx_dcline\b{_CALL}")
_TOGGLE = re.compile(r"(\w+) *= *toggle_dcline *\( *\1 *, *(['\"])(?i:(on|off))\2 *\)")
_TARGET = re.compile(rf"({NAME})[ \t]*(?:=(?!=)|(\())")
_DELETION = re.compile(r"\[[ \t]*\](?=[ \t]*(?:[;,\n]|\Z))")
_BLOCK_WORD = re.compile(
    rf"{STRING}|[][(){{}}]|(?<![\w.])(?:if|for|parfor|while|switch|try|elseif|else|end(?:if|for|while)?)\b"
)


class Script(Evaluator):
    """`outputs` are the names that its function returns, and `places` where each variable was last set."""

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        self.name, self.outputs = "", ["mpc"]
        self.places: dict[str, int] = {}
        self.dc_lines_are_on: bool | None = None
        self._open_ifs: list[int] = []
        self.take(_FILLER)
        if heading := self.take(_HEADING):
            self.name = heading["name"]
            self.outputs = (heading["struct"] or heading["list"]).replace(",", " ").split()
        while self.take(_FILLER) and (start := self.at) < len(self.text):
            try:
                if not (keyword := self.take(_KEYWORD)):
                    self._statement(start)
                elif keyword[0] == "return":
                    return
                else:
                    self._follow(keyword[0], start)
            except ModelError as error:
                raise source.locate(error, start) from None
        if self._open_ifs:
            raise source.error("this if has no end", self._open_ifs[-1])

    def _follow(self, keyword: str, start: int) -> None:
        if keyword == "if":
            while keyword in ("if", "elseif") and not self._holds():
                keyword = self._skip_branch(start)
            if not keyword.startswith("end"):
                self._open_ifs.append(start)
        elif self._open_ifs:
            opening = self._open_ifs.pop()
            while not keyword.startswith("end"):
                keyword = self._skip_branch(opening)
        elif keyword.startswith("else") or (self.take(_FILLER) and self.at < len(self.text)):
            raise ModelError(f"this {keyword} has no if")

    def _holds(self) -> bool:
        entries = self.numeric(self.expression()).entries()
        return bool(entries) and all(entries)

    def _skip_branch(self, opening: int) -> str:
        """Moves past the keyword that ends a branch which is not taken, and returns it."""
        brackets = blocks = 0
        for found in _BLOCK_WORD.finditer(self.text, self.at):
            word = found[0]
            brackets += (word in "([{") - (word in ")]}")
            if brackets or not word.isalpha():
                continue
            if not blocks and word.startswith(("end", "else")):
                self.at = found.end()
                return word
            blocks += -1 if word.startswith("end") else not word.startswith("else")
        raise self.source.error("this if has no end", opening)

    def _statement(self, start: int) -> None:
        if self.take(_ALL_CONSTANTS):
            for constants in _CONSTANTS.values():
                self._define(constants, start)
        elif found := self.take(_SOME_CONSTANTS):
            names, numbers = found[1].replace(",", " ").split(), _CONSTANTS[found[2]].values()
            if len(names) > len(numbers):
                raise ModelError(f"{found[2]} gives only {len(numbers)} values")
            self._define(dict(zip(names, numbers, strict=False)), start)
        elif found := self.take(_DC_CONSTANTS):
            self._define({f"{found[1]}.{name}": number for name, number in _DC_COLUMNS.items()}, start)
        elif (found := self.take(_TOGGLE)) and [found[1]] == self.outputs:
            self.dc_lines_are_on = found[3].lower() == "on"
        elif not found and (found := self.take(_TARGET)) and (not found[2] or found[1] in self.variables):
            self._assign(found[1], bool(found[2]), start)
        else:
            raise ModelError(f"this statement is not understood, and {NEVER_RUN}")
        if not self.take(_ENDING):
            raise self.unexpected("the end of the statement")

    def _define(self, constants: dict[str, int], start: int) -> None:
        for name, number in constants.items():
            self.variables[name], self.places[name] = scalar(number), start

    def _assign(self, name: str, is_partial: bool, start: int) -> None:
        if is_partial:
            self.variables[name] = self._changed(self.numeric(self.variables[name]), start)
            return
        try:
            value = self.expression()
        except ModelError as error:
            raise type(error)(f"in {name}, {error.message}", error.place) from None
        if name.lower() == "inf" or any(known.startswith(f"{name}.") for known in self.variables):
            raise ModelError(f"{name} cannot be replaced as a whole")
        self.count(len(self.variables))
        self.variables[name], self.places[name] = value, start

    def _changed(self, matrix: Matrix, start: int) -> Matrix:
        subscripts = self.subscripts(matrix)
        if not self.takes("="):
            raise self.unexpected("=")
        if self.take(_DELETION):
            self.count(matrix.size)
            return matrices.without(matrix, subscripts)
        changed = matrices.with_part(matrix, subscripts, self.numeric(self.expression()), start)
        is_one_row = subscripts[0] is not None and subscripts[0].size == 1 and changed.shape == matrix.shape
        self.count(changed.shape[1] + changed.shape[0] // 100 if is_one_row else changed.size)
        return changed
