"""Tell a Pyomo model from network data, for the functions that take either.

A case is inspected and verified without loading any model or solver.
"""

from __future__ import annotations

from typing import Any

from pyomo.core.base.block import Block, BlockData

from pyomo_opfcvx.errors import OptionError
from pyomo_opfcvx.proof.certificate_file import read_document
from pyomo_opfcvx.proof.claims import Verification
from pyomo_opfcvx.proof.verification import verify_case
from pyomo_opfcvx.results import Result


def as_model(
    case: Any, cost: Any, hints: dict[str, Any], options: dict[str, Any]
) -> BlockData | None:
    """The Pyomo model to work on, or None for plain network data."""
    if isinstance(case, BlockData):
        for name in [*options, *(["cost"] if cost is not None else [])]:
            raise OptionError(
                f"{name} cannot change a model that is built; pass it to OPFBlock.build"
            )
        return case
    if isinstance(case, Block):
        raise OptionError(f"{case.name} is an indexed block; pass the model that holds it")
    for name in ("data", "voltages"):
        if hints.get(name) is not None:
            raise OptionError(f"{name}= goes with a Pyomo model, not with network data")
    if cost is None:
        return None
    from pyomo_opfcvx.certification.models.problem import model_with_cost

    return model_with_cost(case, cost, options)


def verify(
    certificate: Any,
    case: Any,
    *,
    cost: Any = None,
    data: Any = None,
    voltages: Any = None,
    drop_unsupported: bool = True,
    **options: Any,
) -> Verification:
    """Recheck a certificate, or the file that it saved, against a case or a Pyomo model.

    A case's problem options come from the file, and any that are given here must agree with it.
    A model needs the same `cost`, `data` and `voltages` as it was certified with.
    """
    document = read_document(certificate)
    hints = {"data": data, "voltages": voltages, "drop_unsupported": drop_unsupported}
    if (model := as_model(case, cost, hints, options)) is None:
        return verify_case(document, case, options)
    from pyomo_opfcvx.certification.models.certificate import verify_model
    from pyomo_opfcvx.certification.models.problem import ModelProblem

    return verify_model(document, ModelProblem(model, hints))


def inspect(case: Any, *, voltages: Any = None, **options: Any) -> Result:
    """Of a case, its topology and the theorems that apply. Of a model, what lifting finds in it."""
    if (model := as_model(case, None, {"voltages": voltages}, options)) is None:
        from pyomo_opfcvx.theory.guarantees import inspect as inspect_case

        return inspect_case(case, **options)
    from pyomo_opfcvx.relaxing.inspection import inspect_model

    return inspect_model(model, voltages)
