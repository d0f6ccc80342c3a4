"""The transformation `opfcvx.relax`."""

from __future__ import annotations

import logging
from typing import Any

from pyomo.common.gc_manager import PauseGC
from pyomo.core import Block, Constraint, Objective, Transformation
from pyomo.core.base.block import BlockData

from pyomo_opfcvx.errors import ModelError, OptionError
from pyomo_opfcvx.model.formulations import Relaxation
from pyomo_opfcvx.model.staleness import lineage
from pyomo_opfcvx.relaxing.coupling import Coupling
from pyomo_opfcvx.relaxing.networks import describe, find_sites
from pyomo_opfcvx.relaxing.products import chosen_relaxation
from pyomo_opfcvx.relaxing.translation import Translation

logger = logging.getLogger("pyomo_opfcvx")


class Relax(Transformation):
    """Replace each network's nonconvex voltage equations by a relaxation's cones."""

    def _apply_to(
        self,
        model: Block,
        formulation: Relaxation | None = None,
        data: Any = None,
        drop_unsupported: bool = False,
        **unknown: Any,
    ) -> None:
        for name in unknown:
            raise OptionError(
                f"opfcvx.relax has no option {name!r}; it takes formulation, data and "
                "drop_unsupported"
            )
        if dropped := relax(model, chosen_relaxation(formulation), data, drop_unsupported):
            logger.warning(
                "opfcvx.relax dropped %s: the bound is valid, but the solution may violate them",
                ", ".join(dropped),
            )


def relax(
    model: Block, formulation: Relaxation, data: Any, drop_unsupported: bool, alone: bool = False
) -> list[str]:
    """Relax in place, and return the names of what was dropped. An error changes nothing.

    `alone` says that a block will be solved by itself, so that the rest of its model is idle.
    """
    require_concrete(model)
    with PauseGC():
        couplings = [Coupling(site, formulation) for site in find_sites(model, data)]
        translation = Translation(model, couplings)
        if not alone:
            _refuse_outside_uses(model, translation)
        refused = list(translation.refused.values())
        if refused and not drop_unsupported:
            raise ModelError(_explain(refused))
        for coupling in couplings:
            coupling.lay_out()

        translation.carry_out()
        for coupling in couplings:
            coupling.install()
    dropped = [component.name for component, _ in refused]
    model.opfcvx_dropped = [*getattr(model, "opfcvx_dropped", ()), *dropped]
    return dropped


def require_concrete(model: Any) -> None:
    if not isinstance(model, BlockData):
        raise ModelError(
            f"cannot relax this {type(model).__name__}; pass the model, or one block of it"
        )
    if not model.parent_component().is_constructed():
        raise ModelError("the model is abstract; call create_instance() first")


def _refuse_outside_uses(block: Block, translation: Translation) -> None:
    *_, root = lineage(block)
    if root is block:
        return
    inside = set(map(id, block.block_data_objects()))
    for component in root.component_data_objects((Constraint, Objective), active=True):
        if id(component.parent_block()) in inside:
            continue
        if (variable := translation.retired_variable_in(component.expr)) is not None:
            raise ModelError(
                f"{component.name} uses {variable.name} from outside {describe(block)}; relax "
                "the whole model, so that it is translated too"
            )


def _explain(refused: list[tuple[Any, str]]) -> str:
    (_, reason), *others = refused
    names = ", ".join(component.name for component, _ in others[:5])
    more = f" and {len(others) - 5} more" if len(others) > 5 else ""
    also = f" (nor can these be kept: {names}{more})" if others else ""
    return f"{reason}{also}. drop_unsupported=True leaves it out, which still gives a valid bound"
