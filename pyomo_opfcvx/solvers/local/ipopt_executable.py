"""IPOPT as an executable that speaks the AMPL protocol."""

from __future__ import annotations

import os
import re
import shutil
import subprocess
import tempfile
from collections import deque
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.core import Block
from pyomo.repn.plugins.nl_writer import NLWriter

from pyomo_opfcvx.errors import ModelError, OptionError, SolverUnavailableError
from pyomo_opfcvx.solvers.control import Budget, Stop
from pyomo_opfcvx.solvers.local.child_process import run_watched
from pyomo_opfcvx.solvers.local.session import DEFAULT_OPTIONS, LocalSolution
from pyomo_opfcvx.solvers.local.sol_file import SolFile, parse_sol

_STOPS_BY_HUNDRED = {
    0: Stop.CONVERGED,
    1: Stop.NEARLY_CONVERGED,
    2: Stop.INFEASIBLE,
    3: Stop.UNBOUNDED,
    4: Stop.ITERATION_LIMIT,
}
_ITERATION = re.compile(r"\s*(\d+)r?\s*-?\d\.\d+e[-+]\d+\s|Number of Iterations\.*: (\d+)")
_BAD_OPTION = re.compile(
    r"OPTION_INVALID|DYNAMIC_LIBRARY_FAILURE|not a valid (option|setting)|failed to load options"
)


def find_executable(named: str | os.PathLike[str] | None = None) -> Path | None:
    """The named executable, else IDAES's IPOPT, else the one on the PATH, else None."""
    if named is not None:
        if (found := shutil.which(os.path.expanduser(named))) is None:
            raise SolverUnavailableError(
                f"the IPOPT executable {os.fspath(named)!r} is neither an executable file nor on "
                "the PATH; correct it, or name none to use the IPOPT inside casadi"
            )
    else:
        folder = _idaes_folder()
        found = (folder and shutil.which("ipopt", path=folder)) or shutil.which("ipopt")
    return Path(found).absolute() if found else None


def describe(executable: Path) -> str:
    return f"{executable_version(executable) or 'IPOPT'} at {executable}"


class ExecutableSession:
    def __init__(self, model: Block, executable: Path) -> None:
        from pyomo_opfcvx.solvers.local.nonlinear_model import NonlinearModel  # slow to import

        self.block, self.executable = model, executable
        # Compiled as for the library, so that both routes refuse and report the same things.
        self.model = NonlinearModel(model)
        self.description = describe(executable)

    def solve(self, budget: Budget, options: Mapping[str, Any], tee: bool = False) -> LocalSolution:
        if self.model.impossible is not None:
            return LocalSolution(Stop.INFEASIBLE, f"{self.model.impossible.name} cannot hold")
        with tempfile.TemporaryDirectory(prefix="opfcvx-") as name:
            folder = Path(name)
            try:
                written = self._write_model(folder / "model.nl")
            except InfeasibleConstraintException as error:
                return LocalSolution(Stop.INFEASIBLE, str(error))
            if not written.variables:
                empty = SolFile("no variable is free", 0, np.zeros(0), np.zeros(0), {})
                return replace(self._solution(empty, written), iterations=0)
            (folder / "ipopt.opt").write_text(self._options_file(budget, options))
            log = _Log(budget, tee)
            command = [str(self.executable), "model.nl", "-AMPL"]
            try:
                environment = _environment(self.executable)
                status, stop = run_watched(command, folder, environment, budget, log.add)
            except OSError as error:
                return LocalSolution(Stop.FAILED, f"{self.executable} cannot be run: {error}")
            if log.bad_option and options:
                raise OptionError(f"IPOPT refused the options {dict(options)}: {log.tail}")
            try:
                found = self._solution(parse_sol((folder / "model.sol").read_text()), written)
            except (OSError, ValueError):
                crash = f"{self.executable} gave no solution (exit status {status}): {log.tail}"
                found = LocalSolution(Stop.FAILED, f"IPOPT {stop.value}" if stop else crash)
        return replace(found, stop=stop or found.stop, iterations=log.iterations)

    def _write_model(self, path: Path) -> Any:
        # Presolve is off because it loses the duals of the constraints that it removes.
        plain = {"linear_presolve": False, "scale_model": False, "skip_trivial_constraints": True}
        try:
            with path.open("w", newline="") as stream:
                return NLWriter().write(self.block, stream, **plain)
        except InfeasibleConstraintException:
            raise
        except (ValueError, NotImplementedError) as error:
            raise ModelError(
                f"the model cannot be written for {self.executable}: {error}"
            ) from None

    def _options_file(self, budget: Budget, options: Mapping[str, Any]) -> str:
        """A file takes every option, where the command line of older versions takes only some."""
        chosen = DEFAULT_OPTIONS | dict(options)
        if "option_file_name" in chosen:
            raise OptionError("option_file_name is not supported; pass the options themselves")
        if "output_file" in chosen:  # IPOPT runs in a folder that is about to be deleted
            chosen["output_file"] = os.path.abspath(chosen["output_file"])
        if np.isfinite(budget.remaining):
            # IDAES ships 3.13, which has no limit on wall time.
            old = re.match(r"Ipopt 3\.(\d|1[0-3])\.", executable_version(self.executable))
            limit = "max_cpu_time" if old else "max_wall_time"
            if isinstance(given := chosen.get(limit, np.inf), int | float):
                chosen[limit] = min(given, max(budget.remaining, 1e-6))
        texts = {name: str(value) for name, value in chosen.items()}
        return "".join(f'{n} "{t}"\n' if " " in t else f"{n} {t}\n" for n, t in texts.items())

    def _solution(self, sol: SolFile, written: Any) -> LocalSolution:
        model = self.model
        stop = _STOPS_BY_HUNDRED.get(sol.code // 100, Stop.FAILED)
        if stop is Stop.ITERATION_LIMIT and "time" in sol.message.lower():
            stop = Stop.TIME_LIMIT
        elif stop is Stop.CONVERGED and "acceptable" in sol.message.lower():
            stop = Stop.NEARLY_CONVERGED
        if len(sol.values) != len(written.variables):
            solved = stop.converged
            return LocalSolution(Stop.FAILED if solved else stop, sol.message)
        # A variable whose terms all vanish is not in the file, and stays where it started.
        start = np.nan_to_num(np.array([v.value for v in model.variables], dtype=float))
        values, reduced_costs = np.clip(start, *model.columns.bounds()), np.zeros(len(start))
        columns = np.array([model.columns.position.get(id(v), -1) for v in written.variables], int)
        values[columns[columns >= 0]] = sol.values[columns >= 0]
        # Versions differ in the signs that they give these, above all when maximising.
        for suffix, sign in (("ipopt_zL_out", model.sense), ("ipopt_zU_out", -model.sense)):
            for index, multiplier in sol.variable_suffixes.get(suffix, {}).items():
                if columns[index] >= 0:
                    reduced_costs[columns[index]] += sign * abs(multiplier)
        by_id = dict(zip(map(id, written.constraints), sol.duals.tolist()))
        duals = np.array([by_id.get(id(constraint), 0.0) for constraint in model.constraints])
        found = model.variables, values, model.constraints, duals, reduced_costs
        return LocalSolution(stop, sol.message, None, *found)


class _Log:
    """Follows IPOPT's output: echoes it, reports progress, and keeps its last words."""

    def __init__(self, budget: Budget, tee: bool) -> None:
        self.budget, self.tee = budget, tee
        self.iterations: int | None = None
        self.bad_option = False
        self._last: deque[str] = deque(maxlen=5)

    @property
    def tail(self) -> str:
        return " ".join(self._last) or "it printed nothing"

    def add(self, line: str) -> None:
        if self.tee:
            print(line, flush=True)
        if match := _ITERATION.match(line):
            self.iterations = int(match[1] or match[2])
            self.budget.tick(self.iterations)
        self.bad_option |= bool(_BAD_OPTION.search(line))
        self._last.extend(filter(None, [line.strip()]))


def _idaes_folder() -> Path | None:
    """Where `idaes get-extensions` puts its binaries, as in idaes.config.get_data_directory."""
    if "IDAES_DATA" in os.environ:
        return Path(os.environ["IDAES_DATA"], "bin").absolute()
    variable, name = ("LOCALAPPDATA", "idaes") if os.name == "nt" else ("HOME", ".idaes")
    return Path(os.environ[variable], name, "bin") if variable in os.environ else None


def _environment(executable: Path) -> dict[str, str]:
    """IDAES's binary loads libraries from its folder, which importing idaes would arrange."""
    environment = dict(os.environ)
    if executable.parent == _idaes_folder():
        for name in ["PATH"] if os.name == "nt" else ["LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH"]:
            folders = [environment.get(name, ""), str(executable.parent)]
            environment[name] = os.pathsep.join(filter(None, folders))
    return environment


@cache
def executable_version(executable: Path) -> str:
    """Such as "Ipopt 3.13.2", or nothing if the executable does not say."""
    try:
        answer = subprocess.run(
            [executable, "-v"],
            env=_environment(executable),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=10,
        )
    except (OSError, subprocess.TimeoutExpired):
        return ""
    match = re.search(r"\w+ \d+\.\d+\.\d+", answer.stdout.decode(errors="replace"))
    return match[0] if match else ""
