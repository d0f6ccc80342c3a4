"""The constraints (4a)-(4e), which every formulation shares."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.core import Block, Expression, Param, Set
from pyomo.core.expr import (
    EqualityExpression,
    LinearExpression,
    PowExpression,
    SumExpression,
)

from pyomo_opfcvx.algebra.forms import Node
from pyomo_opfcvx.model.expressions import (
    add_constraints,
    add_variables,
    at_most,
    row_sums,
    row_terms,
)
from pyomo_opfcvx.network.dispatch import KINDS
from pyomo_opfcvx.network.limits import Inequalities, linear_flow_limits
from pyomo_opfcvx.network.network import Network


def product_variables(block: Block, network: Network) -> list[Node]:
    """The variables that stand for the network's vector of products."""
    count = network.graph.line_count
    return [*block.vmsq.values(), *list(block.c.values())[:count], *list(block.s.values())[:count]]


def dispatch_variables(block: Block) -> list[Node]:
    return [variable for kind in KINDS for variable in block.component(kind).values()]


def flow_variables(block: Block) -> tuple[list[Node], list[Node]]:
    """Active and reactive flows, in the order of `Network.flows`."""
    return [*block.pf.values(), *block.pt.values()], [*block.qf.values(), *block.qt.values()]


def add_voltage_products(block: Block, network: Network) -> None:
    """vmsq = W_kk within (4c), and c + js = W_lm for each directed pair that a branch joins."""
    block.buses = Set(initialize=network.graph.buses)
    add_variables(block, "vmsq", block.buses, network.v_min**2, network.v_max**2)
    lines = network.graph.keys
    opposed = np.unique(network.branches.line[network.branches.direction < 0])
    reverses = [lines[line][::-1] for line in opposed]
    block.bus_pairs = Set(initialize=lines + reverses, dimen=2)
    add_variables(block, "c", block.bus_pairs)
    add_variables(block, "s", block.bus_pairs)
    c, s = block.c, block.s
    add_constraints(block, "reverse_c", reverses, (c[j, i] == c[i, j] for j, i in reverses))
    add_constraints(block, "reverse_s", reverses, (s[j, i] == -s[i, j] for j, i in reverses))


def add_dispatch(block: Block, network: Network) -> None:
    """Generators within (4a), (4b) and their capability; DC lines; the slack in (20)."""
    dispatch = network.dispatch
    block.generators = Set(initialize=list(dispatch.columns["pg"]))
    for kind in KINDS:
        index = block.generators if kind in ("pg", "qg") else dispatch.columns[kind]
        add_variables(
            block, kind, index, *(side[dispatch.positions(kind)] for side in dispatch.box)
        )
    rules = zip(
        row_sums(dispatch.capability, dispatch_variables(block)),
        dispatch.capability_limit.tolist(),
        dispatch.capability_is_equality,
    )
    relations = (body == limit if equal else body <= limit for body, limit, equal in rules)
    add_constraints(block, "capability", dispatch.capability_names, relations)


def add_branch_flows(block: Block, network: Network) -> None:
    """pf + j qf = conj(y_ff) W_ff + conj(y_ft) W_ft, and likewise at the to end."""
    block.branches = Set(initialize=network.branches.names)
    products, count = product_variables(block, network), len(block.branches)
    near, far = network.flows[:count], network.flows[count:]
    for name, matrix in (("pf", near.real), ("qf", near.imag), ("pt", far.real), ("qt", far.imag)):
        sides = zip(add_variables(block, name, block.branches), row_sums(matrix, products))
        add_constraints(block, f"{name}_definition", block.branches, map(EqualityExpression, sides))


def add_flow_limits(block: Block, network: Network) -> None:
    """pf² + qf² <= rating² at both ends, or the linear limit that the options choose."""
    branches = network.branches
    add_inequalities(
        block, linear_flow_limits(network), branches.names, product_variables(block, network)
    )
    if network.options.flow_limit == "apparent":
        names = [branches.names[k] for k in branches.limited]
        for end, p, q in (("from", block.pf, block.qf), ("to", block.pt, block.qt)):
            bodies = (sum_of_squares(p[name], q[name]) for name in names)
            limits_squared = branches.rating[branches.limited] ** 2
            add_constraints(block, f"flow_limit_{end}", names, at_most(bodies, limits_squared))


def add_power_balance(block: Block, network: Network) -> None:
    """(4e): generation + the user's injection - shunts - flows out = load, at each bus."""
    branches, dispatch, count = network.branches, network.dispatch, network.graph.bus_count
    bus = np.concatenate([branches.from_bus, branches.to_bus])
    leaving = sp.csr_array((-np.ones(len(bus)), (bus, np.arange(len(bus)))), (count, len(bus)))
    local = sp.hstack([dispatch.injection, sp.diags_array(-network.shunt.conj())], format="csr")
    local_variables = [*dispatch_variables(block), *block.vmsq.values()]
    for power, part, flows in zip("pq", ("real", "imag"), flow_variables(block)):
        loads = dict(zip(block.buses, getattr(network.load, part).tolist()))
        block.add_component(f"{power}l", load := Param(block.buses, initialize=loads, mutable=True))
        block.add_component(f"{power}_injection", extra := Expression(block.buses, initialize=0.0))
        rows = row_terms(sp.hstack([getattr(local, part), leaving]), local_variables + flows)
        for terms, constant in zip(rows, getattr(dispatch.fixed_injection, part).tolist()):
            terms += [constant] if constant else []
        bodies = map(SumExpression, zip(map(LinearExpression, rows), extra.values()))
        relations = map(EqualityExpression, zip(bodies, load.values()))
        add_constraints(block, f"{power}_balance", block.buses, relations)


def add_inequalities(
    block: Block, families: Mapping[str, Inequalities], owners: Sequence[Any], products: list[Node]
) -> None:
    """One indexed constraint for each family; `owners` are the keys of the lines or branches."""
    for name, rows in families.items():
        relations = at_most(row_sums(rows.matrix, products), rows.limit)
        add_constraints(block, name, [owners[k] for k in rows.owners], relations)


def sum_of_squares(first: Node, second: Node) -> Node:
    return SumExpression([PowExpression((first, 2)), PowExpression((second, 2))])
