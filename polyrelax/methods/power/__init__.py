"""Power networks, and any QCQP that a rotation of its complex variables leaves unchanged.

Its SDP is Hermitian, in one small block for each clique of the network (Jabr 2012).
"""

from polyrelax.methods.power import route

ROUTES = (route.ROUTE,)
