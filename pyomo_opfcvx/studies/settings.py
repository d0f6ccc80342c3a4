"""Everything but the cases that decides a study's results, checked and in one canonical form."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, fields, replace
from difflib import get_close_matches
from typing import Any

from pyomo_opfcvx.certification.best_bounds import DEFAULT_TOLERANCE
from pyomo_opfcvx.certification.methods import canonical_method
from pyomo_opfcvx.errors import OptionError
from pyomo_opfcvx.io import CASE_SUFFIXES
from pyomo_opfcvx.model.formulations import RELAXATIONS, Relaxation
from pyomo_opfcvx.network.options import ProblemOptions, nonnegative, whole_number

_DEFAULT_LOAD_SPREAD = 0.1


@dataclass(frozen=True)
class Defaults:
    """What a command means by what it leaves unsaid, where that differs between releases.

    A folder keeps those that it began with, so the command that made it always resumes it.
    """

    conic_solver: str = "auto"
    flow_limit: str | None = None
    suffixes: tuple[str, ...] = CASE_SUFFIXES  # of the cases in a folder

    def applied_to(self, keywords: Mapping[str, Any]) -> dict[str, Any]:
        filled = dict(keywords)
        for name in ("conic_solver", "flow_limit"):
            if filled.get(name) in (None, getattr(Defaults(), name)):
                filled[name] = getattr(self, name)
        return filled


# Those of a folder that states none.
FIRST_DEFAULTS = Defaults("clarabel", "apparent", (".m", ".mat", ".json", ".json.gz"))


@dataclass(frozen=True)
class Settings:
    relaxations: tuple[str, ...]
    load_scales: tuple[float, ...]
    scenarios: int
    load_spread: float
    cost_spread: float
    seed: int
    tol: float
    time_limit: float | None
    cuts: bool
    close_gap: bool
    starts: int
    conic_solver: str
    ipopt_executable: str | None
    problem: ProblemOptions

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> Settings:
        """Any keyword that is not a field is a problem option. None stands for the default."""
        rest = {name: value for name, value in keywords.items() if value is not None}
        take = rest.pop
        scenarios = whole_number("scenarios", take("scenarios", 0), 0)
        usual = _DEFAULT_LOAD_SPREAD if scenarios and not rest.get("cost_spread") else 0.0
        limit, executable = take("time_limit", math.inf), take("ipopt_executable", None)
        relaxations = _listed("relaxations", take("relaxations", "auto"))
        scales = _listed("load_scales", take("load_scales", 1.0))
        settings = cls(
            relaxations=_unique(map(_relaxation_name, relaxations)),
            load_scales=_unique(nonnegative("a load scale", scale) for scale in scales),
            scenarios=scenarios,
            load_spread=_fraction("load_spread", take("load_spread", usual)),
            cost_spread=_fraction("cost_spread", take("cost_spread", 0.0)),
            seed=whole_number("seed", take("seed", 0), 0),
            tol=nonnegative("tol", take("tol", DEFAULT_TOLERANCE)),
            time_limit=None if limit == math.inf else nonnegative("time_limit", limit),
            cuts=bool(take("cuts", False)),
            close_gap=bool(take("close_gap", False)),
            starts=whole_number("starts", take("starts", 1), 1),
            conic_solver=take("conic_solver", Defaults.conic_solver),
            ipopt_executable=None if executable is None else os.fspath(executable),
            problem=_problem(rest),
        )
        if bool(scenarios) != bool(settings.load_spread or settings.cost_spread):
            raise OptionError(
                "random scenarios need both their number (scenarios) and a load or cost spread "
                "above zero"
            )
        return settings

    def to_dict(self) -> dict[str, Any]:
        """JSON-ready keywords that `from_keywords` reads back."""
        own = {k: list(v) if isinstance(v, tuple) else v for k, v in asdict(self).items()}
        del own["problem"]
        return own | self.problem.to_dict()

    def certify_keywords(self) -> dict[str, Any]:
        own = ("relaxations", "load_scales", "scenarios", "load_spread", "cost_spread")
        # The study spreads its runs over the cores, so each run keeps to one.
        return {k: v for k, v in self.to_dict().items() if k not in own} | {"jobs": 1}


def _listed(name: str, values: Any) -> list[Any]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        return [values]
    if not (values := list(values)):
        raise OptionError(f"{name} is empty; give at least one")
    return values


def _relaxation_name(chosen: Any) -> str:
    if not isinstance(chosen, Relaxation):
        return "auto" if chosen == "auto" else canonical_method(chosen)
    for name, plain in RELAXATIONS.items():
        if replace(plain, cuts=chosen.cuts) == chosen:
            return f"{name}+cuts" if chosen.cuts else name
    raise OptionError(f"a study stores relaxations by name, and {chosen!r} has none")


def _unique(values: Iterable[Any]) -> tuple[Any, ...]:
    return tuple(dict.fromkeys(values))


def _fraction(name: str, value: Any) -> float:
    if nonnegative(name, value) > 1:
        raise OptionError(f"{name} is {value!r}; it must be a fraction, such as 0.1 for ±10%")
    return float(value)


def _problem(options: dict[str, Any]) -> ProblemOptions:
    own = [field.name for field in fields(Settings) if field.name != "problem"]
    for name in options:
        if near := get_close_matches(name, own, n=1, cutoff=0.8):
            raise OptionError(f"unknown option {name!r}; did you mean {near[0]!r}?")
    return ProblemOptions.from_keywords(options)
