"""The fields of a result that come from a user's model. The model is left at the best point."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import islice
from typing import TYPE_CHECKING, Any

from pyomo.core import value

from pyomo_opfcvx.certification.cases.details import point_details
from pyomo_opfcvx.certification.explanation.binding import binding_fields
from pyomo_opfcvx.certification.explanation.model_conflict import find_model_conflict
from pyomo_opfcvx.certification.explanation.model_limits import ModelLimits, model_shadow_prices
from pyomo_opfcvx.certification.models.certificate import IntegerNode, ModelEvidence
from pyomo_opfcvx.certification.search import Search
from pyomo_opfcvx.model.block import get_point
from pyomo_opfcvx.relaxing.lifting import PriceReader
from pyomo_opfcvx.solvers.interface import importing
from pyomo_opfcvx.solvers.local.session import LocalSolution

if TYPE_CHECKING:
    from pyomo_opfcvx.certification.models.problem import ModelProblem

_MOST_PARTS = 8  # each is lifted afresh


def model_details(problem: ModelProblem, search: Search) -> dict[str, Any]:
    best, networks = search.best, problem.lifting.networks
    details: dict[str, Any] = {
        "loosened": list(problem.lifting.loosened),
        "loose_parts": _loose_parts(problem, search),
        "_evidence": ModelEvidence(problem, None if best is None else best.point, search.proof),
    }
    problem.points.restore()
    if best is None and search.bounds.lower == math.inf:
        conflict = find_model_conflict(islice(_empty_parts(problem, search.proof), _MOST_PARTS))
        details["conflict"], search.bounds.explanation = conflict.entries, conflict.sentence
    if best is None:
        return details
    problem.points.write(best.point)
    read_prices, total = _load_duals(problem, best.multipliers), problem.sense * best.cost
    duals = _duals(problem, best.multipliers)
    details |= binding_fields(model_shadow_prices(ModelLimits(networks), duals))
    details["_flow_limits"] = {
        found.block.name if len(networks) > 1 else None: found.network.options.flow_limit
        for found in networks
        if found.network is not None
    }
    solutions = {}
    for found in networks:
        own = found.block.component("obj") if len(networks) > 1 else None
        cost = total if own is None else value(own.expr, exception=False)
        if (solution := found.solution(cost, read_prices)) is not None:
            solutions[found.block.name] = solution
    if len(networks) > 1:
        return details | {"_solution": solutions or None}
    if networks and (network := networks[0].network) is not None:
        details |= point_details(network, get_point(networks[0].block))
        details["problem"] = network.options.to_dict()
    return details | {"_solution": next(iter(solutions.values()), None)}


def _empty_parts(problem: ModelProblem, proof: Any) -> Iterator[tuple[Any, Any, Any]]:
    """The lifting, dual function and proof of each range of the integers that has no point."""
    pending = [(proof if isinstance(proof, IntegerNode) else IntegerNode(proof), problem.ranges)]
    while pending:
        node, ranges = pending.pop()
        if node.split is not None:
            pending += zip(node.children, node.halves(ranges))
        elif node.proof is not None:
            part = problem if ranges is problem.ranges else problem.narrowed(ranges)
            yield part.lifting, part.dual, node.proof


def _duals(problem: ModelProblem, local: LocalSolution | None) -> Iterator[tuple[Any, float]]:
    """Each constraint and continuous variable, with its multiplier in the minimised objective."""
    points, known = problem.points, {}
    if local is not None:
        known = dict(zip(map(id, local.constraints), local.duals.tolist()))
        known |= zip(map(id, local.variables), local.reduced_costs.tolist())
    for component in (*points.constraints, *(v for v in points.variables if v.is_continuous())):
        yield component, problem.sense * known.get(id(component), 0.0 if known else math.nan)


def _load_duals(problem: ModelProblem, local: LocalSolution | None) -> PriceReader | None:
    """Fill the model's `dual` suffix. There are prices only if IPOPT converged."""
    if (suffix := importing(problem.model, "dual")) is not None:
        suffix.clear_all_values()
    if local is None:
        return None
    read, constraints = local.dual_reader(), problem.points.constraints
    if suffix is not None:
        suffix.update(list(zip(constraints, read(constraints).tolist())))
    return lambda balances: problem.sense * read(balances)


def _loose_parts(problem: ModelProblem, search: Search) -> list[dict[str, Any]]:
    networks = problem.lifting.networks
    if search.open_products is None or not networks:
        return []
    owner = {problem.graph.buses[k]: found for found in networks for k in found.buses.tolist()}
    parts = search.loose_parts(1.0)
    for part in parts:
        if (found := owner.get(part["buses"][0])) is not None:
            part["mismatch_mva"] *= found.base_mva or 1.0
            part["buses"] = [name.removeprefix(f"{found.block.name}:") for name in part["buses"]]
            part |= {"name": "-".join(part["buses"]), "block": found.block.name}
    return parts
