"""A bound between ROPF 3 and the SDP, with 3x3 blocks only on the cycles that need them most."""

import numpy as np

from pyomo_opfcvx.certification.cases.relaxed_opf import Relaxed
from pyomo_opfcvx.certification.looseness import cycle_mismatch
from pyomo_opfcvx.certification.search import Search
from pyomo_opfcvx.certification.solve_estimate import SolveEstimate
from pyomo_opfcvx.model.layout import Layout
from pyomo_opfcvx.network.cycles import short_cycle_basis, triangles

_SHARE_OF_MISMATCH = 0.9
_NEGLIGIBLE = 1e-4


def bound_adaptively(search: Search, cuts: bool = False) -> Relaxed | None:
    """Take the cycles that ROPF 3 violates most, or as many of them as time and memory allow.

    Further rounds would cost more than blocks on every cycle do.
    """
    graph, bounds = search.network.graph, search.bounds
    label = "adaptive+cuts" if cuts else "adaptive"
    cheap = search.strongest or search.relax(label, Layout.covering(graph, []), cuts)
    if cheap is None or cheap.products is None or bounds.should_stop:
        return cheap
    cycles = short_cycle_basis(graph)
    mismatch = cycle_mismatch(graph, cheap.products, cycles)
    worst = np.argsort(-mismatch)[: np.count_nonzero(mismatch > _NEGLIGIBLE)]
    before = np.cumsum(mismatch[worst]) - mismatch[worst]
    count = np.count_nonzero(before < _SHARE_OF_MISMATCH * mismatch.sum())
    while count:
        layout = Layout.covering(graph, [t for k in worst[:count] for t in triangles(cycles[k])])
        if SolveEstimate.of(layout.sizes).obstacle(bounds.budget) is None:
            search.relax(label, layout, cuts, stop_early=True)
            break
        count //= 2
    return search.strongest
