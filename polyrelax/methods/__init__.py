"""The ways to points and to bounds. A new one is a file here, and an entry in this list."""

from polyrelax.methods import diving, multistart, posynomial, rays, relaxations
from polyrelax.methods import exact_socp as graph
from polyrelax.methods import hierarchy as lasserre
from polyrelax.methods import own_axes as axes
from polyrelax.methods import rough_starts as rough
from polyrelax.methods import written_form as written
from polyrelax.methods.annealing import route as annealing
from polyrelax.methods.boxes import minima
from polyrelax.methods.boxes import route as pruning
from polyrelax.methods.conic_trees import route as trees
from polyrelax.methods.lattice import route as lattice
from polyrelax.methods.linear import root as linear_root
from polyrelax.methods.linear import rounding
from polyrelax.methods.linear.milp import covers, neighbourhoods, pump
from polyrelax.methods.linear.milp import route as milp
from polyrelax.methods.parts import route as parts
from polyrelax.methods.penalization import route as penalized
from polyrelax.methods.power import route as hermitian
from polyrelax.methods.squares import route as squares
from polyrelax.methods.tables import corner_routes as corners
from polyrelax.methods.tables import route as tables
from polyrelax.run import presolving as presolve

ROUTES = (
    graph.ROUTE,
    hermitian.ROUTE,
    squares.ROUTE,
    presolve.ROUTE,
    presolve.AGAIN,
    multistart.FIRST,
    multistart.ROUTE,
    multistart.FAR,
    rough.ROUTE,
    annealing.ROUTE,
    rays.ROUTE,
    *tables.ROUTES,
    *corners.ROUTES,
    pruning.ROUTE,
    written.ROUTE,
    lattice.ROUTE,
    posynomial.ROUTE,
    minima.ROUTE,
    parts.ROUTE,
    axes.ROUTE,
    lasserre.ROUTE,
    *relaxations.ROUTES,
    linear_root.ROUTE,
    *trees.ROUTES,
    penalized.ALONE,
    penalized.ROUTE,
    rounding.ROUTE,
    milp.ROUTE,
    covers.ROUTE,
    neighbourhoods.ROUTE,
    pump.ROUTE,
    diving.ROUTE,
)
