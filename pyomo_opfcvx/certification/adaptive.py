"""A bound between ROPF 3 and the SDP: add 3x3 blocks only on the cycles that need them."""

import numpy as np

from pyomo_opfcvx.certification.effort import Effort, allowance
from pyomo_opfcvx.certification.looseness import cycle_mismatch
from pyomo_opfcvx.certification.relaxed_opf import Relaxed
from pyomo_opfcvx.certification.search import Search
from pyomo_opfcvx.model.layout import Layout
from pyomo_opfcvx.network.cycles import Cycle, short_cycle_basis, triangles

_ROUNDS = 3
_SHARE_OF_MISMATCH = 0.9
_NEGLIGIBLE = 1e-4


def bound_adaptively(search: Search, cuts: bool = False) -> Relaxed | None:
    network, standing = search.network, search.standing
    if standing.should_stop:
        return None
    label = "adaptive+cuts" if cuts else "adaptive"
    budget = standing.budget.share(allowance(standing.budget))
    relaxed = search.strongest or search.relax(label, Layout.covering(network.graph, []), cuts)
    waiting = short_cycle_basis(network.graph)
    blocks: list[Cycle] = []
    for _ in range(_ROUNDS):
        if relaxed is None or relaxed.products is None or standing.should_stop:
            break
        mismatch = cycle_mismatch(network.graph, relaxed.products, waiting)
        order = np.argsort(-mismatch)[: np.count_nonzero(mismatch > _NEGLIGIBLE)]
        covered = np.cumsum(mismatch[order]) - mismatch[order]
        count = np.count_nonzero(covered < _SHARE_OF_MISMATCH * mismatch.sum())
        while count:
            added = [part for k in order[:count] for part in triangles(waiting[k])]
            layout = Layout.covering(network.graph, blocks + added)
            if Effort.of(layout.sizes).obstacle(budget) is None:
                break
            count //= 2
        if not count:
            break
        blocks += added
        waiting = [waiting[k] for k in np.delete(np.arange(len(waiting)), order[:count])]
        relaxed = search.relax(label, layout, cuts, stop_early=True)
    return search.strongest
