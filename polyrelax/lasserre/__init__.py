"""The Lasserre hierarchy: moment relaxations straight from the polynomial problem."""

from polyrelax.lasserre.extraction import Moments
from polyrelax.lasserre.layout import Layout, choose_layout, lay_out
from polyrelax.lasserre.program import MomentRelaxation, build_moments
from polyrelax.lasserre.system import System, build_system

__all__ = [
    "Layout",
    "MomentRelaxation",
    "Moments",
    "System",
    "build_moments",
    "build_system",
    "choose_layout",
    "lay_out",
]
