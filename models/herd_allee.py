"""Prey x1 with an Allee threshold m and a predator x2, both in herds, fished by one effort.

Herds meet along their edges, hence the square roots. They have no derivative on the axes, and
the prey can die out in finite time. The paper gives no prices: p1, p2 and c are illustrative.
"""

from casadi import sqrt

import ocp

x1, x2, E = ocp.symbols("x1 x2 E")
m, alpha, beta, delta, q1, q2, p1, p2, c = ocp.symbols("m alpha beta delta q1 q2 p1 p2 c")

model = ocp.Model(
    dynamics={
        x1: x1 * (1 - x1) * (x1 - m) - alpha * sqrt(x1) * sqrt(x2) - q1 * E * x1,
        x2: beta * sqrt(x1) * sqrt(x2) - (delta + q2 * E) * x2,
    },
    controls={E: (0, 0.8, 0.14)},
    parameters={m: 0.07, alpha: 0.25, beta: 0.11, delta: 0.118, q1: 0.19, q2: 0.22}
    | {p1: 10, p2: 15, c: 1},
    catch={x1: q1 * E * x1, x2: q2 * E * x2},
    rent=(p1 * q1 * x1 + p2 * q2 * x2 - c) * E,
    initial={x1: 0.6, x2: 0.3},
    title="Herds with a strong Allee effect (illustrative prices)",
    source="Biswas, Pal and Mahapatra, Harvesting effect on Prey-predator system with strong "
    "Allee effect in prey and Herd Behaviour in both",
)
