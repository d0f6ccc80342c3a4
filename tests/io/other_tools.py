"""What pandapower and powerio make of a network. The benchmark of formats uses these too."""

import copy

import numpy as np

from pyomo_opfcvx.io import read_case

SUFFIXES = {"psse": ".raw", "psse35": ".raw", "powermodels-json": ".json", "powerworld": ".aux"}


def written(case_file, token, folder):
    import powerio

    path = folder / (case_file.stem + SUFFIXES[token])
    path.write_text(powerio.emit(powerio.parse(case_file), token).text, encoding="utf-8")
    return path


def as_the_format_holds_it(case, token):
    """Only PowerModels has angle limits, and PSS/E has a transformer's charging at one end."""
    data = read_case(case)
    for _, branch in data.elements("branch"):
        if token != "powermodels-json":
            branch.update(angle_diff_min=-360, angle_diff_max=360)
        if token.startswith("psse") and branch["branch_type"] == "transformer":
            branch["shunt_susceptance_from"] = branch["charging_susceptance"]
            branch["charging_susceptance"] = 0.0
    return data


def runopp_cost(net, **options):
    """From either of its starts, or None if pandapower finds no optimum or refuses the net."""
    import pandapower

    for start in ("flat", "pf"):
        solved = copy.deepcopy(net)
        try:
            pandapower.runopp(solved, init=start, numba=False, **options)
        except Exception:
            continue
        return float(solved.res_cost)
    return None


def power_flow_errors(net, solution):
    """Give pandapower's power flow our set points, and return how far it ends from our solution.

    That is in voltage (per unit), in the slacks' power (MVA), and beyond a loading limit (share).
    """
    import pandapower

    net, elements = copy.deepcopy(net), solution.data["elements"]
    buses = {
        int(index): bus
        for name, bus in elements["bus"].items()
        for index in (name, *bus.get("merged_buses", ()))
        if index.isdigit()
    }
    slacks = {}
    for name, unit in elements["generator"].items():
        table, _, index = name.rpartition("_")
        rows, index, bus = net[table], int(index), elements["bus"][unit["bus"]]
        if table == "ext_grid":
            rows.loc[index, ["vm_pu", "va_degree"]] = bus["vm"], bus["va"]
            slacks[index] = unit["pg"]
        elif table == "gen":
            rows.loc[index, ["p_mw", "vm_pu", "scaling"]] = unit["pg"], bus["vm"], 1.0
        elif table != "xward":
            sign = 1 if table == "sgen" else -1
            rows.loc[index, ["p_mw", "q_mvar", "scaling"]] = sign * unit["pg"], sign * unit["qg"], 1
        else:
            rows.loc[index, "vm_pu"] = bus["vm"]
    for name, line in elements.get("dc_branch", {}).items():
        index = int(name.rpartition("_")[2])
        ends = [buses[bus]["vm"] for bus in net.dcline.loc[index, ["from_bus", "to_bus"]]]
        # The power flow takes its percentage of the power sent, and runopp of that received.
        columns = ["p_mw", "loss_percent", "loss_mw", "vm_from_pu", "vm_to_pu"]
        losses = 100 * line["loss_factor"], line["loss_constant"]
        net.dcline.loc[index, columns] = line["pf"], *losses, *ends
    start = "dc" if len(net.bus) < 1000 else "auto"
    pandapower.runpp(net, calculate_voltage_angles=True, init=start, numba=False, max_iteration=50)
    ours = np.array([b["vm"] * np.exp(1j * np.radians(b["va"])) for b in buses.values()])
    found = net.res_bus.loc[list(buses)]
    theirs = (found.vm_pu * np.exp(1j * np.radians(found.va_degree))).to_numpy()
    power = abs(sum(net.res_ext_grid.p_mw[index] - pg for index, pg in slacks.items()))
    excess = [
        (net[f"res_{table}"].loading_percent / net[table].max_loading_percent - 1).max()
        for table in ("line", "trafo", "trafo3w")
        if "max_loading_percent" in net[table]
    ]
    return np.abs(ours - theirs).max(), power, np.nanmax([0.0, *excess])
