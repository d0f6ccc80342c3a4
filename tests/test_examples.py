"""Run every example, and check what it prints against a separate calculation."""

import itertools
import math
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import fsolve

import pyomo_opfcvx as opf
from tests.model.user_models import CASE14, case, own, solve_locally

EXAMPLES = sorted((Path(__file__).parents[1] / "examples").glob("*.py"))


def check_small_sdp(printed, names):
    assert printed["Lovasz number of the pentagon"] == pytest.approx(math.sqrt(5), abs=1e-6)


def check_egret_emissions_cap(printed, names):
    assert (printed["verdict"], printed["emissions"]) == ("certified", 255)
    assert printed["relaxed cost"] == pytest.approx(printed["cost"], abs=0.02)
    # A tax at the cap's price costs the same, once the tax on the capped tonnes is taken off.
    price, taxed = -names["model"].dual[names["model"].cap], case(CASE14)
    for unit, rate in names["tonnes_per_mwh"].items():
        taxed.data["elements"]["generator"][unit]["p_cost"]["values"][1] += price * rate
    assert printed["cost"] == pytest.approx(opf.certify(taxed).upper_bound - 255 * price, abs=0.02)
    assert printed["carbon price"] == round(price, 2) > 0


def check_battery_day(printed, names):
    assert (printed["verdict"], printed["most stored"]) == ("certified", 80)
    assert printed["lower bound"] == pytest.approx(printed["cost"], rel=1e-4)
    # Each hour alone, with the battery's schedule as a load, is a problem of its own.
    model, data, hourly = names["model"], names["day_of_loads"](range(24)), []
    for t in range(24):
        hour = data.clone_at_time_index(t)
        drawn = 100 * (model.charge[t].value - model.discharge[t].value)
        hour.data["elements"]["load"]["load_5"]["p_load"] += drawn
        pg = model.grid[t].pg["2"].value
        hour.data["elements"]["generator"]["2"].update(p_min=100 * pg, p_max=100 * pg + 1e-3)
        hourly.append(solve_locally(own(hour)))
    assert printed["cost"] == pytest.approx(sum(hourly), rel=1e-5)


def check_secure_dispatch(printed, names):
    assert printed["verdict"] == "certified"
    # Without branch 1, the cheap generator can export only so much.
    damaged, capped = names["data"].clone(), names["data"].clone()
    damaged.data["elements"]["branch"]["1"]["in_service"] = False
    solve_locally(after := own(damaged))
    capped.data["elements"]["generator"]["1"]["p_max"] = 100 * after.grid.pg["1"].value + 5
    assert printed["cost without security"] < solve_locally(own(capped)) <= printed["cost"] + 0.01


def check_hand_written_model(printed, names):
    """With one generator, the least loss is the power flow at the highest voltage."""
    matrix = np.zeros((3, 3), dtype=complex)
    for (i, j), y in names["admittance"].items():
        matrix[np.ix_([i - 1, j - 1], [i - 1, j - 1])] += [[y, -y], [-y, y]]

    def injections(parts):
        voltage = np.array([1.05, *parts.view(complex)])
        return voltage * (matrix @ voltage).conj()

    load = np.array([names["load"][2], names["load"][3]])
    flow = fsolve(lambda parts: (injections(parts)[1:] + load).view(float), [1.0, 0.0, 1.0, 0.0])
    assert printed["chordal"] == pytest.approx(injections(flow)[0].real, abs=2e-6)
    assert 1 < printed["ropf3"] < printed["chordal"] - 1e-3


def check_line_switching(printed, names):
    assert (printed["verdict"], printed["line 1-3"]) == ("certified", "open")
    assert printed["cost"] < printed["cost with all lines"]
    data = network_of_example(names)
    assert printed["cost with all lines"] == pytest.approx(solve_locally(own(data)), abs=0.01)
    data.data["elements"]["branch"]["1-3"]["in_service"] = False
    assert printed["cost"] == pytest.approx(solve_locally(own(data)), abs=0.01)


def network_of_example(names):
    def unit(bus, price):
        cost = {"data_type": "cost_curve", "cost_curve_type": "polynomial", "values": {1: price}}
        return {"bus": str(bus), "p_min": 0, "p_max": 2, "q_min": -1, "q_max": 1, "p_cost": cost}

    def branch(i, j, z):
        ends = {"from_bus": str(i), "to_bus": str(j), "rating_long_term": names["rating"][i, j]}
        return ends | {"resistance": z.real, "reactance": z.imag, "charging_susceptance": 0.0}

    loads = names["load"].items()
    elements = {
        "bus": {str(bus): {"v_min": 0.95, "v_max": 1.05} for bus, _ in loads},
        "load": {str(k): {"bus": str(k), "p_load": s.real, "q_load": s.imag} for k, s in loads},
        "generator": {str(bus): unit(bus, price) for bus, price in names["price"].items()},
        "branch": {f"{i}-{j}": branch(i, j, z) for (i, j), z in names["impedance"].items()},
    }
    return opf.read_case({"system": {"baseMVA": 1.0, "reference_bus": "1"}, "elements": elements})


def check_unit_commitment(printed, names):
    """Each hour alone, for each set of running units; then the best path through the hours."""
    assert printed["verdict"] == "certified"
    optional = names["OPTIONAL"]
    states, hourly = list(itertools.product([True, False], repeat=len(optional))), []
    for hour in range(len(names["HOURS"])):
        costs = {}
        for state in states:
            data = names["data"].clone_at_time_index(hour)
            for unit, runs in zip(optional, state):
                data.data["elements"]["generator"][unit]["in_service"] = runs
            costs[state] = opf.bound(data).lower_bound or math.inf  # the relaxation is exact here
        hourly.append(costs)

    def total(path):
        starts = sum(np.greater(now, before).sum() for before, now in itertools.pairwise(path))
        return 50 * starts + sum(costs[state] for costs, state in zip(hourly, path))

    best = min(map(total, itertools.product(states, repeat=len(hourly))))
    assert printed["relaxed cost"] < printed["cost"] == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_example(path, capsys):
    names = runpy.run_path(str(path), run_name="__main__")
    printed = {}
    for line in capsys.readouterr().out.splitlines():
        label, text = line.split(":")
        word = text.split()[0]
        printed[label] = word if word.isalpha() else float(word)
    globals()[f"check_{path.stem}"](printed, names)
