"""Prey x and predator y that cycle around (1, 1), fished by one fleet with the share w at sea.

q1 and q2 are the catchabilities. The benchmark steers the stocks and has no economics: the
prices p1 and p2 and the cost c are illustrative.
"""

import ocp

x, y, w, q1, q2, p1, p2, c = ocp.symbols("x y w q1 q2 p1 p2 c")

model = ocp.Model(
    dynamics={x: x - x * y - q1 * x * w, y: -y + x * y - q2 * y * w},
    controls={w: (0, 1)},
    parameters={q1: 0.4, q2: 0.2, p1: 1, p2: 2, c: 0.7},
    catch={x: q1 * x * w, y: q2 * y * w},
    rent=(p1 * q1 * x + p2 * q2 * y - c) * w,
    initial={x: 0.5, y: 0.7},
    title="Lotka-Volterra fishing (illustrative prices)",
    source="Sager and others, Lotka Volterra fishing problem, in the mintOC benchmark library",
)
