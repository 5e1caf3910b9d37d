"""Prey x with an Allee effect and a predator y that saturates, each fished by its own effort.

A is the prey level at which mating succeeds half the time, m1 and m2 are death rates, h is
the handling time and c the conversion rate. The defaults are those of the paper's problem Q1.
"""

import ocp

x, y, E1, E2 = ocp.symbols("x y E1 E2")
A, m1, m2, h, c, p1, p2, c1, c2 = ocp.symbols("A m1 m2 h c p1 p2 c1 c2")

model = ocp.Model(
    dynamics={
        x: x * (x / (A + x) - m1 - x - y / (1 + h * x)) - E1 * x,
        y: y * (c * x / (1 + h * x) - m2) - E2 * y,
    },
    controls={E1: (0, 0.25), E2: (0, 0.5)},
    parameters={A: 0.001, m1: 0.15, m2: 0.25, h: 8, c: 2.4, p1: 20, p2: 25, c1: 14, c2: 16},
    catch={x: E1 * x, y: E2 * y},
    rent=(p1 * x - c1) * E1 + (p2 * y - c2) * E2,
    initial={x: 1.2, y: 1},
    title="Allee prey and Holling II predator, two efforts",
    source="Lu, Liu and Li (2023), The dynamics and harvesting strategies of a predator-prey "
    "system with Allee effect on prey",
)
