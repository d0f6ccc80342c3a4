"""The fields of a result that come from a network's own point and proof."""

import math
from functools import partial
from typing import Any

from pyomo_opfcvx.certification.explanation.binding import binding_fields, shadow_prices
from pyomo_opfcvx.certification.explanation.conflict import find_conflict
from pyomo_opfcvx.certification.search import Search
from pyomo_opfcvx.network.network import Network
from pyomo_opfcvx.network.point import Point, over_delivery, phase_shifts
from pyomo_opfcvx.network.solution import write_solution
from pyomo_opfcvx.proof.certificate_file import CaseEvidence
from pyomo_opfcvx.proof.dual_function import DualFunction
from pyomo_opfcvx.proof.tree import is_dual_bound


def case_details(dual: DualFunction, search: Search) -> dict[str, Any]:
    network, best = dual.network, search.best
    evidence = CaseEvidence(dual, None if best is None else best.point, search.proof)
    details: dict[str, Any] = {"problem": network.options.to_dict(), "_evidence": evidence}
    if best is not None:
        has_prices = search.bounds.is_settled and is_dual_bound(search.proof)
        priced = best.multipliers or (search.proof if has_prices else None)
        prices = None if priced is None else priced.balance
        details["_solution"] = partial(write_solution, network, best.point, prices)
        details["_flow_limits"] = {None: network.options.flow_limit}
        details |= point_details(network, best.point)
        details |= binding_fields(shadow_prices(dual, best.point, priced))
    elif search.bounds.lower == math.inf:
        conflict = find_conflict(dual, search.proof)
        details["conflict"], search.bounds.explanation = conflict.entries, conflict.sentence
    if search.open_products is not None:
        details["loose_parts"] = search.loose_parts(network.base_mva)
    return details


def point_details(network: Network, point: Point) -> dict[str, Any]:
    """The phase shifts in degrees and the over-delivered power, for the problems that have them."""
    details: dict[str, Any] = {}
    if network.options.shifters:
        details["phase_shifts"] = phase_shifts(network, point)
    if network.options.oversatisfies:
        details["oversatisfaction"] = over_delivery(network, point)
    return details
