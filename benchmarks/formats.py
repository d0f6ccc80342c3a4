"""Check the readers of other tools' networks against those tools.

    python benchmarks/formats.py pandapower [--max-buses 3000] [NAME ...]
    python benchmarks/formats.py powerio [--max-buses 3000] [NAME ...]

`pandapower`: on each bundled network that `runopp` solves, our cost must be at most 1e-5 higher,
and `runpp` at our set points must find our voltages and keep the limits.
`powerio`: each PGLib case, written in each format, must keep its least total generation. What the
format cannot hold is taken from the original too, so that only the reading is compared.

The exit status is 1 if a case fails.
"""

import argparse
import inspect
import logging
import sys
import tempfile
import warnings
from pathlib import Path

from common import Table

import pyomo_opfcvx as opf
from pyomo_opfcvx.io import case_names, case_path

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.io import other_tools  # noqa: E402

TOLERANCE = 1e-5


def local_optimum(case, **options):
    """The SOCP is the cheapest bound, and only the checked point is wanted."""
    return opf.certify(case, relaxation="ropf3", **options)


def bundled_networks(names, max_buses):
    import pandapower.networks

    for name, make in inspect.getmembers(pandapower.networks, inspect.isfunction):
        parameters = inspect.signature(make).parameters.values()
        needs_arguments = any(
            p.default is p.empty and p.kind < p.VAR_POSITIONAL for p in parameters
        )
        digits = "".join(filter(str.isdigit, name)) if name.startswith("case") else ""
        is_own = make.__module__.startswith("pandapower.networks") and not name.startswith("_")
        if is_own and not needs_arguments and name in (names or [name]):
            net = make() if int(digits or 0) <= max_buses else None
            if hasattr(net, "bus") and len(net.bus) <= max_buses:
                yield name, net


def check_pandapower(names, max_buses):
    logging.getLogger("pandapower").setLevel(logging.CRITICAL)
    table = Table("pandapower", "network", "runopp", "ours", "vm error", "MW error", "fault")
    failures = 0
    for name, net in bundled_networks(names, max_buses):
        if (theirs := other_tools.runopp_cost(net)) is None:
            continue
        try:
            result = local_optimum(net)
        except opf.CaseError as error:
            table.add(name, f"{theirs:.8g}", "-", "-", "-", str(error))
            failures += 1
            continue
        ours, errors, fault = result.upper_bound, ["-", "-"], "no point"
        if ours is not None:
            voltage, power, excess = other_tools.power_flow_errors(net, result.solution)
            errors = [f"{voltage:.0e}", f"{power:.0e}"]
            fault = "dearer" if ours > theirs + TOLERANCE * abs(theirs) else ""
            if max(voltage, power / max(abs(net.load.p_mw).sum(), 1), excess) > TOLERANCE:
                fault = "runpp disagrees"
        failures += bool(fault)
        table.add(name, f"{theirs:.8g}", "-" if ours is None else f"{ours:.8g}", *errors, fault)
    return failures


def check_powerio(names, max_buses):
    table = Table("powerio", "case", "format", "original", "expected", "read", "fault")
    failures = 0
    typical = [name for name in case_names() if name.startswith("pglib") and "__" not in name]
    for name in names or typical:
        original = opf.read_case(name)
        if len(original.data["elements"]["bus"]) > max_buses:
            continue
        first = local_optimum(original, objective="generation").upper_bound
        for token in other_tools.SUFFIXES:
            with tempfile.TemporaryDirectory() as folder:
                path = other_tools.written(case_path(name), token, Path(folder))
                read = local_optimum(path, objective="generation").upper_bound
            expected = first
            if not agree(read, first):
                held = other_tools.as_the_format_holds_it(original, token)
                expected = local_optimum(held, objective="generation").upper_bound
            fault = "" if agree(read, expected) else "differs"
            failures += bool(fault)
            costs = ("-" if cost is None else f"{cost:.9g}" for cost in (first, expected, read))
            table.add(name.removeprefix("pglib_opf_"), token, *costs, fault)
    return failures


def agree(first, second):
    return None not in (first, second) and abs(first - second) <= 1e-6 * abs(second)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tool", choices=["pandapower", "powerio"])
    parser.add_argument("names", nargs="*")
    parser.add_argument("--max-buses", type=int, default=3000)
    arguments = parser.parse_intermixed_args()
    warnings.simplefilter("ignore")
    check = check_pandapower if arguments.tool == "pandapower" else check_powerio
    failures = check(arguments.names, arguments.max_buses)
    print(f"\n{failures} cases fail")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
