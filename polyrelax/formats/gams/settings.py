"""The settings of GAMS that leave the model as it is. The reader skips these, and refuses the rest."""

from __future__ import annotations


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


CONTINUOUS_TYPES = _words("lp qcp nlp dnlp cns")
DISCRETE_TYPES = _words("mip miqcp minlp")
RELAXED_TYPES = _words("rmip rmiqcp rminlp")
MODEL_TYPES = CONTINUOUS_TYPES | DISCRETE_TYPES | RELAXED_TYPES

# These take the rest of their line, as text for the listing, the log or another file.
INERT_LINE_DIRECTIVES = _words("title stitle hidden remark log echo echon")
LISTING_SIZES = _words("lines maxgoto")
_LISTING_SWITCHES = _words("listing dollar include upper margin log symlist symxref uellist uelxref")
# These only decide whether GAMS accepts a form, which the reader either refuses or takes in one sense.
_CHECKING_SWITCHES = _words("digit empty eps undf multi warning dotl order recurse global")
INERT_SWITCHES = _words("eject single double show onmultir") | {
    f"{state}{switch}" for state in ("on", "off") for switch in _LISTING_SWITCHES | _CHECKING_SWITCHES
}

_SOLVER_SETTINGS = _words(
    "bratio domlim fddelta fdopt holdfixed integer1 integer2 integer3 integer4 integer5 iterlim limcol "
    "limrow nodlim optca optcr real1 real2 real3 real4 real5 reslim savepoint solprint solvelink solveopt "
    "sysout threads"
)
# An option named after a model type chooses its solver.
INERT_OPTIONS = (
    _SOLVER_SETTINGS
    | MODEL_TYPES
    | _words(
        "mcp mpec rmpec emp solver subsystems asyncsollst checkerrorlevel decimals dispwidth dmpopt dmpsym "
        "dmpusersym dualcheck eject forlim forcework gdxuels maxgenericfiles measure memorystat profile "
        "profiletol seed solslack strictsingleton sys10 threadsasync"
    )
)
INERT_MODEL_ATTRIBUTES = _SOLVER_SETTINGS | _words(
    "cheat cutoff dictfile optfile prioropt scaleopt tolinfeas tolinfrep tolproj tryint trylinear workfactor "
    "workspace"
)
