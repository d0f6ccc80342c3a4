"""`OPFBlock`: one network, in any formulation, as a Pyomo block."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from egret.data.model_data import ModelData
from pyomo.common.gc_manager import PauseGC
from pyomo.core import Objective, Suffix, value
from pyomo.core.base.block import BlockData, declare_custom_block

from pyomo_opfcvx.algebra.forms import Node
from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.errors import ModelError, OptionError
from pyomo_opfcvx.io import read_case
from pyomo_opfcvx.model import equations, mistakes
from pyomo_opfcvx.model.costs import add_cost
from pyomo_opfcvx.model.cut_sources import guard_built_cuts
from pyomo_opfcvx.model.expressions import get_values, set_values
from pyomo_opfcvx.model.formulations import AC, Formulation, Relaxation, as_formulation
from pyomo_opfcvx.network.network import Network
from pyomo_opfcvx.network.options import ProblemOptions
from pyomo_opfcvx.network.point import Point, flat_start
from pyomo_opfcvx.network.recovery import recover_point
from pyomo_opfcvx.network.solution import write_solution


@declare_custom_block(name="OPFBlock")
class OPFBlockData(BlockData):
    """The variables and constraints of one network's OPF. It declares no objective."""

    def build(
        self,
        data: Any,
        formulation: Formulation | str,
        *,
        period: Any = None,
        cost: Callable[[OPFBlockData], Node] | None = None,
        **options: Any,
    ) -> None:
        """Fill the block from Egret data, or from anything that `read_case` reads.

        `period` picks one time key (or position) of time-series data. `cost` is a function of
        this block that returns an expression to use in place of the data's costs. The other
        keywords are the problem options.
        """
        if cost is not None:
            if not callable(cost) or options.get("objective") == "generation":
                raise OptionError(
                    "cost must be a function of the block, and goes without objective"
                )
            options["objective"] = "generation"  # so that the data needs no costs
        formulation = as_formulation(formulation)
        users_own = set(self.component_map())
        build_block(self, load_network(data, options, period), formulation)
        mistakes.explain_indices(self, set(self.component_map()) - users_own)
        if isinstance(formulation, Relaxation) and formulation.cuts:
            guard_built_cuts(self, network_of(self))
        if cost is not None:
            for component in (self.piecewise_cost, self.cost_segment):
                component.clear()
            self.cost.set_value(None)  # if the function fails, no other cost may stand in for it
            if (expression := cost(self)) is None:
                raise OptionError("the cost function returned None; it must return an expression")
            self.cost.set_value(expression + _penalty(self))

    def solution(self) -> ModelData:
        """The current values as a copy of the Egret data, in its units.

        Buses get `lmp` and `qlmp` if the model was solved with a `dual` import suffix. Under a
        relaxation the angles are read off a spanning tree, and need not be AC feasible.
        """
        network_of(self)
        mistakes.require_solved(self)
        return block_solution(self, _prices(self))

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if (message := mistakes.missing_component(self, name)) is None:
                raise
            raise AttributeError(message) from None


if TYPE_CHECKING:  # the decorator above defines them
    OPFBlock: Any = None
    IndexedOPFBlock: Any = None


def _use_the_members(blocks: Any, *arguments: Any, **keywords: Any) -> NoReturn:
    raise ModelError(
        f"{blocks.name} is indexed, and each of its members holds one network; call build() and "
        f"solution() on those, as in `for block in model.{blocks.name}.values(): block.build(...)`"
    )


IndexedOPFBlock.build = IndexedOPFBlock.solution = _use_the_members


def load_network(case: Any, options: dict[str, Any], period: Any = None) -> Network:
    problem = ProblemOptions.from_keywords(options)
    data = case if isinstance(case, ModelData) else read_case(case)
    return Network.from_model_data(data if period is None else _one_period(data, period), problem)


def build_block(block: OPFBlockData, network: Network, formulation: Formulation) -> None:
    """Add the OPF constraints (4a)-(4e), then let the formulation tie W together."""
    if is_built(block):
        raise ModelError(f"block {block.name} is already built; make a new OPFBlock")
    before = set(block.component_map())
    try:
        with PauseGC():
            equations.add_voltage_products(block, network)
            equations.add_dispatch(block, network)
            equations.add_branch_flows(block, network)
            equations.add_flow_limits(block, network)
            equations.add_power_balance(block, network)
            add_cost(block, network)
            formulation.couple(block, network)
    except BaseException:
        # Half a network would solve without complaint.
        for name in set(block.component_map()) - before:
            block.del_component(name)
        raise
    block._network, block.formulation = network, formulation
    set_point(block, flat_start(network))
    # Flat voltages drive absurd flows through transformers, and IPOPT does better without those.
    for flows in equations.flow_variables(block):
        set_values(flows, np.zeros(len(flows)))


def is_built(block: BlockData) -> bool:
    return isinstance(block, OPFBlockData) and hasattr(block, "_network")


def network_of(block: OPFBlockData) -> Network:
    if not is_built(block):
        raise ModelError(f"block {block.name} is empty; call its build() first")
    return block._network


def set_point(block: OPFBlockData, point: Point) -> None:
    """Give every unfixed variable of the block its value at an operating point."""
    network = network_of(block)
    products = point.products(network)
    set_values(equations.product_variables(block, network), products)
    for j, i in block.reverse_c:
        pair = [block.c[j, i], block.s[j, i]]
        set_values(pair, np.array([block.c[i, j].value, -block.s[i, j].value]))
    power = network.flows @ products
    for variables, part in zip(equations.flow_variables(block), (power.real, power.imag)):
        set_values(variables, part)
    set_values(equations.dispatch_variables(block), point.dispatch)
    for height, (k, curve) in zip(
        block.piecewise_cost.values(), network.dispatch.costs.minorants.items()
    ):
        height.set_value(curve(point.dispatch[k]) / curve.unit)
    if isinstance(block.formulation, AC):
        set_values(block.vm.values(), point.vm)
        set_values(block.va.values(), point.va)
        set_values(block.shift.values(), point.shift[network.graph.shifted])


def get_point(block: OPFBlockData) -> Point:
    """The block's operating point; under a relaxation, the one recovered from W."""
    network = network_of(block)
    dispatch = get_values(equations.dispatch_variables(block))
    if not isinstance(block.formulation, AC):
        products = get_values(equations.product_variables(block, network))
        return recover_point(network, products, dispatch)
    shift = np.zeros(network.graph.line_count)
    shift[network.graph.shifted] = get_values(block.shift.values())
    return Point(get_values(block.vm.values()), get_values(block.va.values()), dispatch, shift)


def block_solution(block: OPFBlockData, prices: Array | None) -> ModelData:
    active, reactive = map(get_values, equations.flow_variables(block))
    load = np.array([complex(value(block.pl[k]), value(block.ql[k])) for k in block.buses])
    power = (active + 1j * reactive).reshape(2, -1)
    network, point = network_of(block), get_point(block)
    solution = write_solution(network, point, prices, power, load)
    # The model holds a curve's convex hull, which passes under any dent in the curve.
    costs = network.dispatch.costs
    dents = (
        curve(point.dispatch[k]) - costs.minorants[k].unit * value(height)
        for height, (k, curve) in zip(block.piecewise_cost.values(), costs.curves.items())
    )
    solution.data["system"]["total_cost"] = value(block.cost) + sum(dents)
    return solution


def _penalty(block: OPFBlockData) -> Node:
    network = network_of(block)
    rate = network.options.oversatisfy_penalty * network.base_mva
    return rate * sum([*block.p_over.values(), *block.q_over.values()]) if rate else 0


def _prices(block: OPFBlockData) -> Array | None:
    owner = block
    while owner is not None:
        dual = owner.component("dual")
        if isinstance(dual, Suffix) and next(iter(block.p_balance.values())) in dual:
            pairs = zip(block.p_balance.values(), block.q_balance.values())
            rates = np.array([complex(dual.get(p, 0.0), dual.get(q, 0.0)) for p, q in pairs])
            # Load lowers an objective that is maximised, and a price is a cost.
            objective = next(owner.component_data_objects(Objective, active=True), None)
            return rates if objective is None else int(objective.sense) * rates
        owner = owner.parent_block()
    return None


def _one_period(data: ModelData, period: Any) -> ModelData:
    keys = list(data.data["system"].get("time_keys", ()))
    if period in keys:
        return data.clone_at_time_index(keys.index(period))
    numbered = any(isinstance(key, int) for key in keys)
    if hasattr(period, "__index__") and not numbered and 0 <= period < len(keys):
        return data.clone_at_time_index(int(period))
    known = f"its time keys run from {keys[0]!r} to {keys[-1]!r}" if keys else "it has no time_keys"
    raise OptionError(f"period {period!r} is not in the data: {known}")
