"""Register the transformation with Pyomo. Its module loads on first use."""

from typing import Any

from pyomo.core.base.transformation import TransformationFactory


@TransformationFactory.register("opfcvx.relax", doc="Relax the AC power flow equations of a model")
def _relax(**keywords: Any) -> Any:
    from pyomo_opfcvx.relaxing.in_place.transformation import Relax

    return Relax(**keywords)
