"""The tables that `runopp` would hand to its solver.

The public `to_ppc` will not do: it leaves out DC lines, and drops the columns of iron losses.
"""

import copy
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from pyomo_opfcvx.errors import CaseError
from pyomo_opfcvx.io.extras import require


@dataclass(frozen=True)
class Conversion:
    net: Any  # a copy, in which each DC line has added two rows to `gen`
    buses: np.ndarray  # those that are supplied
    branches: np.ndarray  # all, in the order of `branch_rows`
    is_branch_on: np.ndarray
    branch_rows: dict[str, tuple[int, int]]  # table -> its range of rows
    generators: np.ndarray
    generator_sources: list[tuple[str, int]]  # the table and index of each row
    costs: np.ndarray
    position: np.ndarray  # bus index -> row, beyond `buses` for one that is not supplied


def is_net(source: object) -> bool:
    return any(kind.__name__ == "pandapowerNet" for kind in type(source).__mro__)


def library(source: str) -> ModuleType:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return require("pandapower", "pandapower", source, "a pandapower net")


@contextmanager
def quietly(source: str, task: str) -> Iterator[None]:
    """Keep pandapower's log to itself, and report its failures, which are of any type, as ours."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            yield
    except CaseError:
        raise
    except Exception as error:
        raise CaseError(
            f"{source}: pandapower could not {task} ({type(error).__name__}: {str(error):.300}); "
            "pandapower.diagnostic(net) may tell why"
        ) from error
    finally:
        logger.setLevel(level)


def convert(original: Any, source: str) -> Conversion:
    """Call within `quietly`."""
    from pandapower.auxiliary import _add_auxiliary_elements, _init_runopp_options
    from pandapower.opf.make_objective import _make_objective
    from pandapower.pd2ppc import _pd2ppc

    net = copy.deepcopy(original)
    _require_limits(net, source)
    # The defaults of runopp, except that limits are not widened and nothing is compiled.
    _init_runopp_options(
        net,
        calculate_voltage_angles=True,
        check_connectivity=True,
        switch_rx_ratio=2,
        delta=0.0,
        init="flat",
        numba=False,
        trafo3w_losses="hv",
    )
    _add_auxiliary_elements(net)
    costs = {table: net[table] for table in ("poly_cost", "pwl_cost")}
    net.update({table: rows.iloc[:0] for table, rows in costs.items()})
    ppc, supplied = _pd2ppc(net)
    sources = [
        (kind.removesuffix("_controllable"), int(index))
        for kind in net._gen_order
        for index in net[kind.removesuffix("_controllable")].index[net._is_elements[kind]]
    ]
    sources = [pair for pair, is_on in zip(sources, supplied["internal"]["gen_is"]) if is_on]
    if len(sources) < len(ppc["gen"]):
        raise CaseError(f"{source}: pandapower's conversion keeps a unit at a bus that it drops")
    # pandapower books the cost of an element that is switched off on another one.
    dispatched = {*sources, *(("dcline", k) for k in net.dcline.index[net.dcline.in_service])}
    for table, rows in costs.items():
        net[table] = rows.loc[[pair in dispatched for pair in zip(rows.et, rows.element)]]
    if len(net.poly_cost) or len(net.pwl_cost):
        _make_objective(supplied, net)
    elif any(map(len, costs.values())):
        supplied["gencost"][:, 4:] = 0
    return Conversion(
        net=net,
        buses=supplied["bus"],
        branches=ppc["branch"].real,
        is_branch_on=supplied["internal"]["branch_is"],
        branch_rows=net._pd2ppc_lookups["branch"],
        generators=supplied["gen"],
        generator_sources=sources,
        costs=supplied["gencost"],
        position=net._pd2ppc_lookups["bus"],
    )


def _require_limits(net: Any, source: str) -> None:
    from pandapower.opf.validate_opf_input import _check_necessary_opf_parameters

    faults: list[str] = []
    log = SimpleNamespace(error=faults.append, info=str, debug=str, warning=str)
    try:
        _check_necessary_opf_parameters(net, log)
    except KeyError:
        if not faults:
            raise
        raise CaseError(
            f"{source}: the net lacks limits that an OPF needs, in pandapower too. "
            + ". ".join(faults)
        ) from None
