"""Version 1 of the case format keeps results in columns where version 2 keeps limits."""

from typing import Any

import numpy as np

from pyomo_opfcvx.io.matpower.struct import CaseStruct

# With flows, and with flows and multipliers.
_SOLVED_VERSION_1_BRANCH_WIDTHS = (15, 17)
_VERSION_2_GENERATOR_WIDTH = 21


def as_version_2(case: CaseStruct) -> dict[str, Any]:
    """Return the fields as `loadcase` does, which widens the tables of version 1."""
    if case.version() == 2:
        return dict(case.fields)
    generators, branches = version_2_tables(case)
    missing = max(_VERSION_2_GENERATOR_WIDTH - generators.shape[1], 0)
    generators = np.pad(generators, [(0, 0), (0, missing)])
    return {**case.fields, "gen": generators, "branch": branches, "version": "2"}


def version_2_tables(case: CaseStruct) -> tuple[np.ndarray, np.ndarray]:
    """Return mpc.gen and mpc.branch in the layout of version 2."""
    generators = case.table("gen", required=True)
    branches = case.table("branch", required=True)
    version = case.version()
    wide_generators = generators.shape[1] >= _VERSION_2_GENERATOR_WIDTH
    if version == 2 or (version is None and wide_generators):
        return generators, branches

    solved = branches.shape[1] in _SOLVED_VERSION_1_BRANCH_WIDTHS
    angles = branches[:, 11:13]
    has_angle_limits = not solved and np.any(angles.any(axis=1) & (abs(angles) < 360).any(axis=1))
    has_capability_curves = generators.shape[1] >= 16 and generators[:, 10:16].any()
    if has_angle_limits or has_capability_curves:
        # MATPOWER would drop these limits, which can hardly be what the author meant.
        field = "branch" if has_angle_limits else "gen"
        raise case.field_error(
            field,
            f"mpc.{field} has limits that only version 2 of the format has; "
            "set mpc.version = '2' to apply them",
        )
    flows = branches[:, 11 : 15 if solved else 11]
    no_limits = np.zeros((len(branches), 2))
    return generators[:, :10], np.hstack([branches[:, :11], no_limits, flows])
