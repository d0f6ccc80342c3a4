"""Hand-written models: their bounds against the reference, and their time against a block's.

python benchmarks/lifting.py styles [MOST_BUSES]
python benchmarks/lifting.py speed [CASE ...]
"""

import logging
import sys
import time

import pyomo.environ as pyo
from common import HERE, PREFIX, Table, hardware, reference
from egret.models import acopf

import pyomo_opfcvx as opf
from pyomo_opfcvx.relaxing.lifting import lift

sys.path.insert(0, str(HERE.parent))
from tests.relaxing import written_models as written

TOLERANCE = 2e-5
SPEED_CASES = ["118_ieee", "300_ieee", "1354_pegase", "2869_pegase"]


def egret_currents(data):
    return acopf.create_riv_acopf_model(data)[0]


def styles(most_buses=118):
    """A branch-flow model has no angles round cycles, so ROPF 3 is all that it can give."""
    rows = {k: row for k, row in reference("pglib").items() if int(row["buses"]) <= int(most_buses)}
    cases = {name: opf.read_case(name) for name in rows}
    builders = [(style, build) for style, builds in written.STYLES.items() for build in builds]
    table = Table(
        "lifting_styles", "model", "cases", "most below ropf3", "most below sdp", "missed"
    )
    for style, build in [*builders, ("current-voltage", egret_currents)]:
        columns = {"ropf3": "ropf3"} | ({} if style == "branch-flow" else {"sdp": "chordal"})
        worst, missed = {}, []
        for name, row in rows.items():
            model = build(cases[name])
            for column, relaxation in columns.items():
                bound = opf.bound(model, relaxation).lower_bound or 0.0
                short = 1 - bound / float(row[column])
                worst[column] = max(worst.get(column, 0.0), short)
                if short > TOLERANCE or bound > float(row["ac"]) * (1 + 1e-6):
                    missed.append(f"{name.removeprefix(PREFIX)} {column}")
        figures = (f"{worst[key]:.0e}" if key in worst else "-" for key in ("ropf3", "sdp"))
        table.add(build.__name__, len(rows), *figures, ", ".join(missed) or "none")


def as_block(data):
    model = pyo.ConcreteModel()
    model.grid = opf.OPFBlock()
    model.grid.build(data, opf.AC())
    model.cost = pyo.Objective(expr=model.grid.cost)
    return model


def timed(function, *arguments):
    started = time.process_time()
    return function(*arguments), time.process_time() - started


def speed(*names):
    opf.bound(f"{PREFIX}118_ieee", "chordal", conic_solver="interior")  # compiles the solver
    columns = "lift, s", "ms a branch", "bound, s", "block's bound, s", "ratio", "bounds differ by"
    table = Table("lifting_speed", "case", *columns)
    for name in names or SPEED_CASES:
        data = opf.read_case(PREFIX + name)
        model, block = written.polar(data), as_block(data)
        _, lifting = timed(lift, model)
        (own, seconds), (usual, base) = (timed(opf.bound, m, "chordal") for m in (model, block))
        each = 1000 * lifting / len(data.data["elements"]["branch"])
        figures = (f"{x:.2f}" for x in (lifting, each, seconds, base, seconds / base))
        table.add(name, *figures, f"{abs(own.lower_bound / usual.lower_bound - 1):.0e}")


if __name__ == "__main__":
    logging.getLogger("pyomo.core").setLevel(logging.ERROR)  # Egret starts outside its bounds
    print(hardware())
    if len(sys.argv) < 2 or sys.argv[1] not in ("styles", "speed"):
        sys.exit(__doc__)
    {"styles": styles, "speed": speed}[sys.argv[1]](*sys.argv[2:])
