"""How far every load can be scaled: a checked point, and a proved limit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from functools import partial
from typing import Any

from egret.data.model_data import ModelData
from pyomo.core import ConcreteModel, Objective, Var, maximize

from pyomo_opfcvx.certification.driver import certify
from pyomo_opfcvx.certification.result import Certificate, Explained
from pyomo_opfcvx.errors import CaseError, OptionError
from pyomo_opfcvx.model.block import OPFBlock, get_point, network_of
from pyomo_opfcvx.model.formulations import AC
from pyomo_opfcvx.network.elements import Elements, number
from pyomo_opfcvx.network.network import Network
from pyomo_opfcvx.network.point import Point, worst_violation
from pyomo_opfcvx.network.solution import copy_data, write_solution

DEFAULT_TOLERANCE = 1e-3


@dataclass(eq=False, kw_only=True)
class Loadability(Explained):
    """What is proved about the largest load scale. docs/reference.md describes each attribute."""

    case: str
    verdict: str
    reason: str
    reached: float | None = None
    limit: float | None
    gap: float | None
    load_mw: float
    max_violation: float | None = None
    bound_method: str | None
    seconds: float
    tol: float
    interrupted: bool
    problem: dict[str, Any]
    notes: list[str] = field(default_factory=list)
    steps: list[dict[str, Any]] = field(default_factory=list)


def loadability(
    case: Any,
    relaxation: Any = "auto",
    *,
    tol: float = DEFAULT_TOLERANCE,
    time_limit: float | None = None,
    cuts: bool = False,
    close_gap: bool = False,
    jobs: int | None = None,
    conic_solver: str = "auto",
    ipopt_executable: Any = None,
    progress: Callable[[Any], None] | None = None,
    **options: Any,
) -> Loadability:
    """The largest factor by which all loads, active and reactive, can be multiplied.

    `reached` is a factor with an AC point that passes the network's check. No factor above `limit`
    has one. The keywords are those of `certify`.
    """
    for name in ("cost", "objective", "oversatisfy_penalty"):
        if options.pop(name, None):
            raise OptionError(f"{name} has no effect on loadability, which no cost changes")
    model = _scaled_load_model(case, options)
    network = network_of(model.grid)
    found = certify(
        model,
        relaxation,
        tol=tol,
        time_limit=time_limit,
        cuts=cuts,
        close_gap=close_gap,
        jobs=jobs,
        conic_solver=conic_solver,
        ipopt_executable=ipopt_executable,
        progress=progress and (lambda state: progress(_in_scales(state))),
    )
    details = {} if found.upper_bound is None else _checked_point(model, found)
    reached, limit = details.get("reached"), _negated(found.lower_bound)
    verdict = found.verdict if details or found.upper_bound is None else "inconclusive"
    return Loadability(
        **details,
        case=found.case,
        verdict=verdict,
        reason=_reason(verdict, reached, limit),
        limit=limit,
        gap=None if reached is None else found.gap,
        load_mw=float(network.base_mva * network.load.real.sum()),
        bound_method=found.bound_method,
        seconds=found.seconds,
        tol=found.tol,
        interrupted=found.interrupted,
        problem={k: v for k, v in network.options.to_dict().items() if k != "objective"},
        notes=[note for note in found.notes if "is maximised" not in note],
        steps=[step | {"value": _negated(step["value"])} for step in found.steps],
        conflict=[entry for entry in found.conflict if entry["kind"] != "variable"],
    )


def _scaled_load_model(case: Any, options: dict[str, Any]) -> ConcreteModel:
    model = ConcreteModel()
    model.grid = grid = OPFBlock()
    grid.build(case, AC(), cost=lambda _: 0.0, **options)
    network = network_of(grid)
    if not network.load.any():
        raise CaseError(f"{network.name}: no load is in service, so there is nothing to scale")
    model.load_scale = Var(bounds=(0, None), initialize=1.0)
    for bus, load in zip(network.graph.buses, network.load.tolist()):
        for injection, power in ((grid.p_injection, load.real), (grid.q_injection, load.imag)):
            if power:
                injection[bus] = power * (1 - model.load_scale)
    model.served = Objective(expr=model.load_scale, sense=maximize)
    return model


def _checked_point(model: ConcreteModel, found: Certificate) -> dict[str, Any]:
    """The model's point, if the data with its loads scaled accepts it by its own check."""
    scale, point = max(float(model.load_scale.value), 0.0), get_point(model.grid)
    network = network_of(model.grid)
    data = copy_data(network.data)
    for load in Elements(data).in_service("load").values():
        for key in ("p_load", "q_load"):
            load[key] = scale * number(load, key, 0.0)  # type: ignore[index]
    scaled = Network.from_model_data(data, network.options)
    if not (violation := worst_violation(scaled, point)).is_tolerable:
        return {}
    return {
        "reached": scale,
        "max_violation": violation.amount,
        "binding_limits": [entry for entry in found.binding_limits if entry["kind"] != "variable"],
        "_solution": partial(_costless_solution, scaled, point),
        "_flow_limits": {None: network.options.flow_limit},
    }


def _costless_solution(network: Network, point: Point) -> ModelData:
    solution = write_solution(network, point)
    del solution.data["system"]["total_cost"]  # no cost was minimised
    return solution


def _negated(value: float | None) -> float | None:
    """`certify` minimises, so its bounds are on the negative of the scale."""
    return None if value is None else 0.0 - value


def _in_scales(state: Any) -> Any:
    lower, upper = _negated(state.upper_bound), _negated(state.lower_bound)
    return replace(state, lower_bound=lower, upper_bound=upper)


def _reason(verdict: str, reached: float | None, limit: float | None) -> str:
    if verdict == "infeasible":
        return "No operating point exists at any load scale, not even with no load."
    if reached is not None and limit is not None and limit < reached:
        return f"A point at scale {reached:.7g} passes the check only within its tolerance."
    served = "No operating point was found"
    if reached is not None:
        served = f"The network can serve {_rounded(reached, ROUND_FLOOR)} times its load"
    if limit is None:
        return f"{served}, and no limit was proved."
    most = _rounded(limit, ROUND_CEILING)
    if reached is None:
        return f"{served}. The network cannot serve more than {most} times its load."
    return f"{served}, and no more than {most} times."


def _rounded(scale: float, rounding: str) -> str:
    """Rounded outward, so that the sentence claims no more than is proved."""
    return f"{float(Context(prec=6, rounding=rounding).create_decimal(scale)):g}"
