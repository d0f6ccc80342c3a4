"""Seeded random networks, and reference calculations that share no code with the package."""

import copy
import csv
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from pypower.api import ppoption, runopf
from pypower.makeYbus import makeYbus

import pyomo_opfcvx as opf

DATA = Path(__file__).parent / "data"
INPUTS = DATA / "inputs"
RING, TWO_OPTIMA, OVERLOADED = (INPUTS / f"{n}.m" for n in ("ring", "two_optima", "overloaded"))
RING_COST = 3826.4826
RELAXATIONS = ("ropf3", "ropf2", "ropf1", "chordal", "dual")


def table(path):
    with open(DATA / path, newline="") as file:
        return list(csv.DictReader(file))


def at_most(smaller, larger, tolerance=1e-6):
    return smaller <= larger + tolerance * abs(larger)


def edited(case, kind, name, **fields):
    """A copy of a case with some fields of one element changed, or with that element added."""
    data = opf.read_case(case)
    data.data["elements"].setdefault(kind, {}).setdefault(name, {}).update(fields)
    return data


def random_tables(seed, buses=6, chords=2, *, limits=True, quirks=True):
    """A PYPOWER case: a random tree and `chords` more lines, with limits that tend to bind.

    The quirks are taps, fixed shifts, shunts, a reversed parallel branch, two generators on a bus.
    """
    random = np.random.default_rng(seed)
    uniform = random.uniform
    pairs = [(int(random.integers(k)), k) for k in range(1, buses)]
    spare = [(i, j) for j in range(buses) for i in range(j) if (i, j) not in pairs]
    pairs += [spare[k] for k in random.permutation(len(spare))[:chords]]
    branch = []
    for pair in pairs:
        start, end = random.permutation(pair) + 1
        x = uniform(0.04, 0.2)
        rating = uniform(50, 140) if limits and uniform() < 0.6 else 0
        angles = (-uniform(5, 30), uniform(5, 30)) if limits and uniform() < 0.5 else (-360, 360)
        winding = (uniform(0.97, 1.03), uniform(-2, 2)) if quirks and uniform() < 0.25 else (0, 0)
        impedance = x * uniform(0.05, 0.6), x, uniform(0, 0.06)
        branch.append([start, end, *impedance, rating, 0, 0, *winding, 1, *angles])
    if quirks:
        start, end, *_, shift = branch[0][:10]
        branch.append([end, start, 0.05, 0.3, 0.01, 0, 0, 0, 1, -shift, 1, -360, 360])
    bus = np.tile([0, 1, 0, 0, 0, 0, 1, 1, 0, 110, 1, 1.08, 0.92], (buses, 1))
    bus[:, 0], bus[:, 2] = np.arange(buses) + 1, uniform(5, 45, buses)
    bus[:, 3] = uniform(-3, 12, buses)
    if quirks:
        bus[random.integers(buses), 4:6] = uniform(0, 3), uniform(-5, 8)
    sites = [0, *random.choice(np.arange(1, buses), max(buses // 3, 1), replace=False)]
    sites += sites[-1:] if quirks else []
    bus[sites, 1], bus[0, 1] = 2, 3
    gen = np.zeros((len(sites), 21))
    gen[:, :10] = 0, 0, 0, 80, -40, 1, 100, 1, 35 * buses, 0
    gen[:, 0] = np.add(sites, 1)
    gencost = [[2, 0, 0, 3, uniform(0, 0.08), uniform(5, 50), uniform(0, 90)] for _ in sites]
    tables = {"bus": bus, "gen": gen, "branch": branch, "gencost": gencost}
    return {"version": "2", "baseMVA": 100.0} | {k: np.array(v, float) for k, v in tables.items()}


def random_network(seed, buses=6, chords=2, **kinds):
    return opf.read_case(random_tables(seed, buses, chords, **kinds))


def several_optima(seed):
    """The five-bus case with two local optima, with its loads, lines and prices shaken."""
    random, data = np.random.default_rng(seed), opf.read_case(TWO_OPTIMA)
    elements = data.data["elements"]
    for load in elements["load"].values():
        load["p_load"] *= random.uniform(0.95, 1.05)
    for branch in elements["branch"].values():
        branch["reactance"] *= random.uniform(0.97, 1.03)
    elements["generator"]["2"]["q_min"] = random.uniform(-32, -15)
    elements["generator"]["2"]["p_cost"]["values"][1] = random.uniform(0.5, 3)
    return data


def renumbered(tables, seed):
    """The same network with new bus numbers, and its buses and branches in another order."""
    random, tables = np.random.default_rng(seed), copy.deepcopy(tables)
    numbers = np.append(0, random.permutation(900)[: len(tables["bus"])] + 1)
    for name, width in (("bus", 1), ("gen", 1), ("branch", 2)):
        tables[name][:, :width] = numbers[tables[name][:, :width].astype(int)]
    return tables | {name: random.permutation(tables[name]) for name in ("bus", "branch")}


def rebased(tables, base_mva):
    tables = copy.deepcopy(tables)
    scale = base_mva / tables["baseMVA"]
    tables["branch"][:, 2:5] *= scale, scale, 1 / scale
    return tables | {"baseMVA": base_mva}


def pypower_cost(tables, **options):
    """PYPOWER's local optimum, or None if it finds none."""
    tables = copy.deepcopy(tables)
    # PYPOWER fails on a case without any flow limit.
    tables["branch"][tables["branch"][:, 5] == 0, 5] = 9900
    result = runopf(tables, ppoption(VERBOSE=0, OUT_ALL=0, PDIPM_COSTTOL=1e-9, **options))
    return result["f"] if result["success"] else None


def power_flow(solution):
    """From a solution's voltages, by PYPOWER's admittances: each branch's complex power at both
    ends, and the power that is left over at each bus. All are in MVA."""
    base = solution.data["system"]["baseMVA"]

    def live(kind):
        elements = solution.data["elements"].get(kind, {})
        return {name: e for name, e in elements.items() if e.get("in_service", True)}

    index = {name: k for k, name in enumerate(live("bus"))}
    bus, branch = np.zeros((len(index), 13)), np.zeros((len(live("branch")), 13))
    bus[:, 0] = np.arange(len(bus))
    for shunt in live("shunt").values():
        bus[index[shunt["bus"]], 4:6] += shunt["gs"], shunt["bs"]
    for row, line in zip(branch, live("branch").values()):
        row[:2], row[10] = (index[line["from_bus"]], index[line["to_bus"]]), 1
        row[2:5] = line["resistance"], line["reactance"], line["charging_susceptance"]
        row[8:10] = line.get("transformer_tap_ratio", 1), line.get("transformer_phase_shift", 0)
    voltage = np.array([b["vm"] * np.exp(1j * np.radians(b["va"])) for b in live("bus").values()])
    admittance, *by_end = makeYbus(base, bus, branch)
    ends = branch[:, :2].astype(int).T
    flows = [base * voltage[at] * (y @ voltage).conj() for at, y in zip(ends, by_end)]
    left = -base * voltage * (admittance @ voltage).conj()
    for unit in live("generator").values():
        left[index[unit["bus"]]] += complex(unit["pg"], unit["qg"])
    for load in live("load").values():
        left[index[load["bus"]]] -= complex(load["p_load"], load["q_load"])
    return dict(zip(live("branch"), zip(*flows))), dict(zip(index, left))


def block_model(case, formulation, **options):
    model = pyo.ConcreteModel()
    model.grid = opf.OPFBlock()
    model.grid.build(case, formulation, **options)
    model.cost = pyo.Objective(expr=model.grid.cost)
    return model


def solved(model):
    """Solve with the solver that the model's formulation needs, and return the objective."""
    name = "ipopt" if isinstance(model.grid.formulation, opf.AC) else "clarabel"
    pyo.assert_optimal_termination(pyo.SolverFactory(f"opfcvx.{name}").solve(model))
    return pyo.value(model.cost)


def wasteful_network(seed, buses=4, chords=2, **kinds):
    """Paid to generate, so that losses are welcome: wide gaps, and several local optima."""
    tables = random_tables(seed, buses, chords, **kinds)
    tables["gencost"][:, 4:6] *= 0.1, -1
    return opf.read_case(tables)


def scattered_solutions(case, seed, count, **options):
    """Feasible AC solutions from all over the feasible set, as optima of random objectives."""
    random, model = np.random.default_rng(seed), block_model(case, opf.AC(), **options)
    grid, solver, found = model.grid, pyo.SolverFactory("opfcvx.ipopt"), []
    pulled = [*grid.pg.values(), *grid.qg.values(), *grid.vmsq.values(), *grid.s.values()]
    for _ in range(count):
        pull = sum(random.normal() * variable for variable in pulled)
        model.cost.set_value(grid.cost + 10 ** random.uniform(1, 4) * pull)
        if pyo.check_optimal_termination(solver.solve(model)):
            found.append(grid.solution())
    return found


def cost_of(solution):
    return solution.data["system"]["total_cost"]


OPTIONS = [
    {},
    {"shifters": "all"},
    {"oversatisfy": True, "oversatisfy_penalty": 1.0},
    {"flow_limit": "current", "oversatisfy_reactive": True},
    {"flow_limit": "active", "shifters": "all"},
    {"flow_limit": "voltage-difference", "objective": "generation"},
    {"min_resistance": 0.01},
]


def odd_network(seed, buses=6):
    """A wasteful network with all that is unusual: negative r and x, a bus with nothing on it, a
    dispatchable load, a DC line, a capability curve and infinite limits."""
    tables, random = random_tables(seed, buses, 3), np.random.default_rng(seed)
    tables["gencost"][:, 4:6] *= 0.1, random.choice([-1, 1])
    branch, gen, bus = tables["branch"], tables["gen"], tables["bus"]
    branch[:, 5] *= 1.5
    branch[1, 2], branch[-2, 3] = -0.002, -0.6
    bus[np.flatnonzero(bus[:, 1] == 1)[0], 2:6] = 0
    gen[0, 3:5], gen[0, 10:16] = (np.inf, -np.inf), (0, 200, -90, 90, -40, 50)
    gen[1, 8] = np.inf
    load = [buses, 0, 0, 0, -4, 1, 100, 1, 0, -12, *[0] * 11]
    tables["gen"] = np.vstack([gen, load])
    tables["gencost"] = np.vstack([tables["gencost"], [2, 0, 0, 3, 0, 30, 0]])
    tables["dcline"] = np.array([[1, buses, 1, 0, 0, 0, 0, 1, 1, -10, 20, -5, 5, -5, 5, 0.1, 0.02]])
    return opf.read_case(tables)
