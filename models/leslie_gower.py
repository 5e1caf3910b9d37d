"""Prey n1 with an additive Allee effect, and a harvested predator n2 whose capacity is its food.

theta and A set the Allee effect, delta is the prey's capacity and b*n1 + omega the predator's.
The defaults are the paper's first example, and the scenario `leslie-gower-noise` adds its
noise. The paper has no objective: the price p and the cost c are illustrative.
"""

import ocp

n1, n2, E, p, c = ocp.symbols("n1 n2 E p c")
rho, delta, theta, A, alpha = ocp.symbols("rho delta theta A alpha")
gamma, b, omega, beta = ocp.symbols("gamma b omega beta")

model = ocp.Model(
    dynamics={
        n1: rho * n1 * (1 - n1 / delta - theta / (n1 + A)) - alpha * n1 * n2,
        n2: gamma * n2 * (1 - n2 / (b * n1 + omega)) - beta * E * n2,
    },
    controls={E: (0, 2, 0.725)},
    parameters={rho: 1.76144, delta: 309.6, theta: 0.101, A: 0.25, alpha: 0.258}
    | {gamma: 0.9048, b: 81.1, omega: 2.4, beta: 0.988, p: 1, c: 2},
    catch={n2: beta * E * n2},
    rent=(p * beta * n2 - c) * E,
    initial={n1: 0.3, n2: 5},
    title="Leslie-Gower with an additive Allee effect (illustrative prices)",
    source="Venkataiah and Ramesh (2024), Dynamic analysis of a Leslie-Gower model with additive "
    "Allee effect on the prey population and predator harvesting including stochastic effect on "
    "each population",
)
