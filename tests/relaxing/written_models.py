"""AC OPF written by hand from case data, in the styles and spellings that people use.

None of this uses the package's own network model, so it checks that too.
"""

import cmath
import math
from types import SimpleNamespace

import pyomo.environ as pyo
from pyomo.environ import cos, sin


def grid(data):
    """The case in per unit, with each branch's admittances."""
    base, elements = data.data["system"]["baseMVA"], data.data["elements"]

    def active(kind):
        return {k: e for k, e in elements.get(kind, {}).items() if e.get("in_service", True)}

    buses = {
        k: SimpleNamespace(
            low=bus["v_min"], high=bus["v_max"], load=0j, shunt=0j, units=[], ends=[]
        )
        for k, bus in active("bus").items()
    }
    for load in active("load").values():
        buses[load["bus"]].load += complex(load["p_load"], load["q_load"]) / base
    for shunt in active("shunt").values():
        buses[shunt["bus"]].shunt += complex(shunt["gs"], shunt["bs"]) / base
    units = active("generator")
    for k, unit in units.items():
        buses[unit["bus"]].units.append(k)
    branches, ends = {}, {}
    for k, e in active("branch").items():
        shift = math.radians(e.get("transformer_phase_shift") or 0)
        tap = cmath.rect(e.get("transformer_tap_ratio") or 1, shift)
        z, half = complex(e["resistance"], e["reactance"]), e["charging_susceptance"] / 2
        i, j, rating = e["from_bus"], e["to_bus"], e["rating_long_term"] / base
        angles = math.radians(e["angle_diff_min"]), math.radians(e["angle_diff_max"])
        branches[k] = SimpleNamespace(
            i=i, j=j, z=z, half=half, tap=tap, rating=rating, angles=angles
        )
        own = 1 / z + 1j * half
        for side, near, far, y_own, y_far in (
            ("from", i, j, own / abs(tap) ** 2, -1 / z / tap.conjugate()),
            ("to", j, i, own, -1 / z / tap),
        ):
            ends[k, side] = SimpleNamespace(i=near, j=far, own=y_own, far=y_far, rating=rating)
            buses[near].ends.append((k, side))
    reference = data.data["system"]["reference_bus"]
    return SimpleNamespace(
        base=base, buses=buses, units=units, branches=branches, ends=ends, reference=reference
    )


def admittance_row(net, i):
    row = {i: net.buses[i].shunt}
    for end in map(net.ends.get, net.buses[i].ends):
        row[i] += end.own
        row[end.j] = row.get(end.j, 0) + end.far
    return row


def with_generators(net, scale=1.0, m=None):
    """`scale` is the model's unit of power in one per unit."""
    m = pyo.ConcreteModel() if m is None else m
    to_mw = net.base / scale

    def limits(kind):
        return lambda _, k: tuple(net.units[k][f"{kind}_{end}"] / to_mw for end in ("min", "max"))

    m.pg, m.qg = (pyo.Var(list(net.units), bounds=limits(kind)) for kind in "pq")
    m.cost = pyo.Objective(
        expr=sum(
            price * (to_mw * m.pg[k]) ** power
            for k, unit in net.units.items()
            for power, price in unit["p_cost"]["values"].items()
        )
    )
    loads = {i: scale * bus.load for i, bus in net.buses.items()}
    m.pd = pyo.Param(list(loads), initialize={i: s.real for i, s in loads.items()}, mutable=True)
    m.qd = pyo.Param(list(loads), initialize={i: s.imag for i, s in loads.items()}, mutable=True)
    m.balance, m.flow, m.thermal, m.angle, m.limit = (pyo.ConstraintList() for _ in range(5))
    return m


def injection(m, net, i):
    units = net.buses[i].units
    return sum(m.pg[k] for k in units) - m.pd[i], sum(m.qg[k] for k in units) - m.qd[i]


def add_balances(m, net, square, p, q, load=lambda i: (0, 0)):
    for i, bus in net.buses.items():
        (active, reactive), (more_p, more_q) = injection(m, net, i), load(i)
        m.balance.add(active - more_p == sum(p[e] for e in bus.ends) + bus.shunt.real * square(i))
        m.balance.add(reactive - more_q == sum(q[e] for e in bus.ends) - bus.shunt.imag * square(i))


def add_polar_voltages(m, net):
    m.v = pyo.Var(
        list(net.buses), bounds=lambda _, i: (net.buses[i].low, net.buses[i].high), initialize=1
    )
    m.t = pyo.Var(list(net.buses), initialize=0)
    m.t[net.reference].fix(0)


def polar_flow(end, vi, vj, angle):
    g, b = end.far.real, end.far.imag
    return (
        end.own.real * vi**2 + vi * vj * (g * cos(angle) + b * sin(angle)),
        -end.own.imag * vi**2 + vi * vj * (g * sin(angle) - b * cos(angle)),
    )


def polar(data, m=None, taps=(), shifters=(), switches=(), zip_loads=False, steps=0):
    """Flow variables with no bounds. The other arguments add devices to the named branches."""
    net = grid(data)
    m = with_generators(net, m=m)
    add_polar_voltages(m, net)
    m.p, m.q = (pyo.Var(list(net.ends), initialize=0) for _ in "pq")
    m.tap = pyo.Var(list(taps), bounds=(0.95, 1.05), initialize=1)
    m.shift = pyo.Var(list(shifters), bounds=(-0.1, 0.15), initialize=0)
    m.on = pyo.Var(list(switches), domain=pyo.Binary, initialize=1)
    if steps:
        m.step = pyo.Var(list(taps), domain=pyo.Integers, bounds=(-steps, steps), initialize=0)
        m.stepped = pyo.Constraint(
            list(taps), rule=lambda m, k: m.tap[k] == 1 + 0.05 / steps * m.step[k]
        )
    for k, branch in net.branches.items():
        near = m.v[branch.i] / m.tap[k] if k in taps else m.v[branch.i]
        across, far = m.t[branch.i] - m.t[branch.j], m.v[branch.j]
        angle, on = across - (m.shift[k] if k in shifters else 0), m.on[k] if k in switches else 1
        for side, arguments in (("from", (near, far, angle)), ("to", (far, near, -angle))):
            active, reactive = polar_flow(net.ends[k, side], *arguments)
            m.flow.add(m.p[k, side] == on * active)
            m.flow.add(m.q[k, side] == on * reactive)
            m.thermal.add(m.p[k, side] ** 2 + m.q[k, side] ** 2 <= branch.rating**2)
        m.angle.add((branch.angles[0], on * across, branch.angles[1]))

    def dependent(i):
        share = 0.3 * m.v[i] ** 2 + 0.5 * m.v[i] - 0.8 if zip_loads else 0
        return m.pd[i] * share, m.qd[i] * share

    add_balances(m, net, lambda i: m.v[i] * m.v[i], m.p, m.q, dependent)
    return m


def polar_injections(data):
    """Dense sums over all buses, with flows inside the squares, and limits as constraints."""
    net = grid(data)
    m = with_generators(net)
    m.v, m.t = pyo.Var(list(net.buses), initialize=1), pyo.Var(list(net.buses), initialize=0)
    m.slack = pyo.Constraint(expr=m.t[net.reference] == 0.3)
    for i, bus in net.buses.items():
        m.limit.add(m.v[i] >= bus.low)
        m.limit.add(m.v[i] <= bus.high)
        row, (active, reactive) = admittance_row(net, i), injection(m, net, i)
        terms = [(row.get(j, 0j), m.v[j], m.t[i] - m.t[j]) for j in net.buses]
        m.balance.add(
            active == m.v[i] * sum(v * (y.real * cos(a) + y.imag * sin(a)) for y, v, a in terms)
        )
        m.balance.add(
            m.v[i] * sum(v * (y.real * sin(a) - y.imag * cos(a)) for y, v, a in terms) == reactive
        )
    for end in net.ends.values():
        p, q = polar_flow(end, m.v[end.i], m.v[end.j], m.t[end.i] - m.t[end.j])
        m.thermal.add(p * p + q**2 <= end.rating**2)
    for branch in net.branches.values():
        m.angle.add(m.t[branch.i] - m.t[branch.j] <= branch.angles[1])
        m.angle.add(m.t[branch.j] - m.t[branch.i] <= -branch.angles[0])
    return m


def polar_units(data):
    """MW, kV and degrees, with admittances by size and angle, as an abstract model's instance."""
    net, kv = grid(data), 230.0
    abstract = pyo.AbstractModel()
    abstract.buses = pyo.Set(initialize=list(net.buses))
    abstract.u = pyo.Var(
        abstract.buses,
        bounds=lambda _, i: (kv * net.buses[i].low, kv * net.buses[i].high),
        initialize=kv,
    )
    abstract.d = pyo.Var(abstract.buses, bounds=(-180, 180), initialize=0)

    def flow(wave, sign):
        def rule(m, *key):
            end = net.ends[key]
            (own, own_angle), (far, far_angle) = (
                cmath.polar(y * net.base / kv**2) for y in (end.own, end.far)
            )
            angle = far_angle + (m.d[end.j] - m.d[end.i]) * math.pi / 180
            return sign * (
                own * m.u[end.i] ** 2 * wave(own_angle)
                + m.u[end.i] * far * m.u[end.j] * wave(angle)
            )

        return pyo.Expression(list(net.ends), rule=rule)

    abstract.p, abstract.q = flow(cos, 1), flow(sin, -1)
    m = with_generators(net, net.base, abstract.create_instance())
    m.d[net.reference].fix(0)
    for key, end in net.ends.items():
        m.thermal.add(pyo.sqrt(m.p[key] ** 2 + m.q[key] ** 2) <= end.rating * net.base)
    for branch in net.branches.values():
        lower, upper = map(math.degrees, branch.angles)
        m.angle.add((lower, m.d[branch.i] - m.d[branch.j], upper))
    add_balances(m, net, lambda i: net.base * (m.u[i] / kv) ** 2, m.p, m.q)
    return m


def polar_blocks(data):
    """A block for each bus and branch, and variables for each angle, cosine and sine."""
    net = grid(data)
    m = with_generators(net)
    m.bus, m.line, p, q = pyo.Block(list(net.buses)), pyo.Block(list(net.branches)), {}, {}
    for i, bus in net.buses.items():
        m.bus[i].a = pyo.Var(bounds=(-1.6, 1.6), initialize=0)
        m.bus[i].b = pyo.Var(bounds=(bus.low, bus.high), initialize=1)
    m.bus[net.reference].a.fix(0)
    for k, branch in net.branches.items():
        line, near, far = m.line[k], m.bus[branch.i], m.bus[branch.j]
        line.d = pyo.Var(bounds=branch.angles, initialize=0)
        line.x, line.y = pyo.Var(bounds=(-1, 1), initialize=1), pyo.Var(initialize=0)
        line.rules = pyo.ConstraintList()
        for rule in (near.a - far.a - line.d == 0, line.x == cos(line.d), sin(line.d) == line.y):
            line.rules.add(rule)
        for side, sign, own in (("from", 1, near.b), ("to", -1, far.b)):
            end = net.ends[k, side]
            g, b, x, y = end.far.real, end.far.imag, line.x, sign * line.y
            p[k, side] = end.own.real * own**2 + (g * x + b * y) * near.b * far.b
            q[k, side] = -end.own.imag * own**2 + (g * y - b * x) * near.b * far.b
            line.rules.add(p[k, side] ** 2 + q[k, side] ** 2 <= end.rating**2)
    add_balances(m, net, lambda i: m.bus[i].b ** 2, p, q)
    return m


def times(y, real, imaginary):
    return y.real * real - y.imag * imaginary, y.imag * real + y.real * imaginary


def end_current(end, e, f):
    own, far = times(end.own, e[end.i], f[end.i]), times(end.far, e[end.j], f[end.j])
    return own[0] + far[0], own[1] + far[1]


def add_rectangular_limits(m, net, e, f, root=False):
    for i, bus in net.buses.items():
        square = e[i] ** 2 + f[i] ** 2
        m.limit.add(
            (bus.low, pyo.sqrt(square), bus.high) if root else (bus.low**2, square, bus.high**2)
        )
    for branch in net.branches.values():
        i, j = branch.i, branch.j
        c, s = e[i] * e[j] + f[i] * f[j], f[i] * e[j] - e[i] * f[j]
        m.angle.add(s <= math.tan(branch.angles[1]) * c)
        m.angle.add(s >= math.tan(branch.angles[0]) * c)


def polar_currents(data):
    """Polar voltages, with currents built from v cos t and v sin t."""
    net = grid(data)
    m = with_generators(net)
    add_polar_voltages(m, net)
    e, f = ({i: m.v[i] * wave(m.t[i]) for i in net.buses} for wave in (cos, sin))
    p, q = {}, {}
    for key, end in net.ends.items():
        x, y = end_current(end, e, f)
        p[key], q[key] = e[end.i] * x + f[end.i] * y, f[end.i] * x - e[end.i] * y
        m.thermal.add(m.v[end.i] ** 2 * (x**2 + y**2) <= end.rating**2)
    for branch in net.branches.values():
        m.angle.add((branch.angles[0], m.t[branch.i] - m.t[branch.j], branch.angles[1]))
    add_balances(m, net, lambda i: m.v[i] ** 2, p, q)
    return m


def rectangular(data):
    """Both parts in one Var, flow variables, and the reference on a ray at 20°."""
    net = grid(data)
    m = with_generators(net)
    count = len(net.buses)
    m.x = pyo.Var(range(2 * count), initialize=lambda _, k: float(k >= count))
    f, e = ({i: m.x[start + k] for k, i in enumerate(net.buses)} for start in (0, count))
    m.slack = pyo.Constraint(expr=f[net.reference] == e[net.reference] * math.tan(math.radians(20)))
    m.p, m.q = (pyo.Var(list(net.ends), initialize=0) for _ in "pq")
    for key, end in net.ends.items():
        x, y = end_current(end, e, f)
        m.flow.add(m.p[key] == e[end.i] * x + f[end.i] * y)
        m.flow.add(f[end.i] * x - e[end.i] * y - m.q[key] == 0)
        m.thermal.add(m.p[key] ** 2 + m.q[key] ** 2 <= end.rating**2)
    add_rectangular_limits(m, net, e, f)
    add_balances(m, net, lambda i: e[i] ** 2 + f[i] ** 2, m.p, m.q)
    return m


def add_parts(m, net):
    m.e = pyo.Var(list(net.buses), bounds=(0, 1.2), initialize=1)
    m.f = pyo.Var(list(net.buses), bounds=(-1.2, 1.2), initialize=0)
    m.f[net.reference].fix(0)


def rectangular_injections(data):
    """Quadratic forms inside the squares, and limits on the root of e² + f²."""
    net = grid(data)
    m = with_generators(net)
    add_parts(m, net)
    e, f = m.e, m.f
    for i in net.buses:
        parts = [times(y, e[j], f[j]) for j, y in admittance_row(net, i).items()]
        x, y = (sum(part[k] for part in parts) for k in (0, 1))
        active, reactive = injection(m, net, i)
        m.balance.add(active == e[i] * x + f[i] * y)
        m.balance.add(reactive == f[i] * x - e[i] * y)
    for end in net.ends.values():
        (x, y), a, b = end_current(end, e, f), e[end.i], f[end.i]
        m.thermal.add((a * x + b * y) ** 2 + (b * x - a * y) ** 2 <= end.rating**2)
    add_rectangular_limits(m, net, e, f, root=True)
    return m


def add_branch_currents(m, net):
    """Ohm's law by impedance, which gives the series current only as a pair of equations."""
    e, f = m.e, m.f
    m.x, m.y = (pyo.Var(list(net.ends), initialize=0) for _ in "xy")
    m.sx, m.sy = (pyo.Var(list(net.branches), initialize=0) for _ in "xy")
    for k, branch in net.branches.items():
        i, j, series = branch.i, branch.j, (m.sx[k], m.sy[k])
        behind, drop = times(1 / branch.tap, e[i], f[i]), times(branch.z, *series)
        charges = times(1j * branch.half, *behind), times(1j * branch.half, e[j], f[j])
        entering = times(branch.tap.conjugate(), m.x[k, "from"], m.y[k, "from"])
        for part, (voltage, current) in enumerate(((e, m.x), (f, m.y))):
            m.flow.add(behind[part] - voltage[j] == drop[part])
            m.flow.add(entering[part] == series[part] + charges[0][part])
            m.flow.add(current[k, "to"] == -series[part] + charges[1][part])
    for key, end in net.ends.items():
        square = e[end.i] ** 2 + f[end.i] ** 2
        m.thermal.add(square * (m.x[key] ** 2 + m.y[key] ** 2) <= end.rating**2)
    add_rectangular_limits(m, net, e, f)


def leaving(m, net, i):
    bus = net.buses[i]
    shunt = times(bus.shunt, m.e[i], m.f[i])
    return shunt[0] + sum(m.x[k] for k in bus.ends), shunt[1] + sum(m.y[k] for k in bus.ends)


def currents(data):
    """A current for each generator and load, and Kirchhoff's law at each bus."""
    net = grid(data)
    m = with_generators(net)
    add_parts(m, net)
    add_branch_currents(m, net)
    loaded = [i for i, bus in net.buses.items() if bus.load]
    m.gx, m.gy = (pyo.Var(list(net.units), initialize=0) for _ in "xy")
    m.dx, m.dy = (pyo.Var(loaded, initialize=0) for _ in "xy")
    for i, bus in net.buses.items():
        devices = [(1, m.gx[k], m.gy[k], m.pg[k], m.qg[k]) for k in bus.units]
        devices += [(-1, m.dx[i], m.dy[i], m.pd[i], m.qd[i])] if i in loaded else []
        for _, x, y, p, q in devices:
            m.balance.add(p == m.e[i] * x + m.f[i] * y)
            m.balance.add(q == m.f[i] * x - m.e[i] * y)
        for part, total in enumerate(leaving(m, net, i), 1):
            m.balance.add(total == sum(device[0] * device[part] for device in devices))
    return m


def current_injections(data):
    """The injected current is conj(S / V), written with a division."""
    net = grid(data)
    m = with_generators(net)
    add_parts(m, net)
    add_branch_currents(m, net)
    for i in net.buses:
        (p, q), (x, y), e, f = injection(m, net, i), leaving(m, net, i), m.e[i], m.f[i]
        m.balance.add(x == (p * e + q * f) / (e**2 + f**2))
        m.balance.add(y == (p * f - q * e) / (e**2 + f**2))
    return m


def branch_flow(data, squared=True, divided=False):
    """DistFlow, with no sign on the current. Without angles on cycles, its cones are ROPF 3."""
    net = grid(data)
    m, power = with_generators(net), 2 if squared else 1
    limits = {i: (bus.low**power, bus.high**power) for i, bus in net.buses.items()}
    m.u = pyo.Var(list(limits), bounds=lambda _, i: limits[i], initialize=1)
    m.ps, m.qs, m.l = (pyo.Var(list(net.branches), initialize=0) for _ in range(3))
    w = {i: u if squared else u**2 for i, u in m.u.items()}
    p, q, products = {}, {}, {}
    for k, branch in net.branches.items():
        i, j, r, x = branch.i, branch.j, branch.z.real, branch.z.imag
        ps, qs, loss, behind = m.ps[k], m.qs[k], m.l[k], w[i] / abs(branch.tap) ** 2
        m.flow.add(loss == (ps**2 + qs**2) / behind if divided else ps**2 + qs**2 == behind * loss)
        m.flow.add(w[j] == behind - 2 * (r * ps + x * qs) + (r**2 + x**2) * loss)
        p[k, "from"], q[k, "from"] = ps, qs - branch.half * behind
        p[k, "to"], q[k, "to"] = r * loss - ps, x * loss - qs - branch.half * w[j]
        c, s = times(branch.tap, behind - r * ps - x * qs, x * ps - r * qs)
        m.angle.add(s <= math.tan(branch.angles[1]) * c)
        m.angle.add(s >= math.tan(branch.angles[0]) * c)
        # Parallel branches see the same two voltages.
        own = (c, s) if i < j else (c, -s)
        if (first := products.setdefault((min(i, j), max(i, j)), own)) is not own:
            m.flow.add(own[0] == first[0])
            m.flow.add(own[1] == first[1])
    for key, end in net.ends.items():
        m.thermal.add(p[key] ** 2 + q[key] ** 2 <= end.rating**2)
    add_balances(m, net, w.get, p, q)
    return m


def branch_flow_magnitudes(data):
    return branch_flow(data, squared=False)


def branch_flow_quotients(data):
    return branch_flow(data, divided=True)


# Each style's models, by the name that `inspect` gives it.
STYLES = {
    "polar": [polar, polar_injections, polar_units, polar_blocks, polar_currents],
    "rectangular": [rectangular, rectangular_injections],
    "current-voltage": [currents, current_injections],
    "branch-flow": [branch_flow, branch_flow_magnitudes, branch_flow_quotients],
}
