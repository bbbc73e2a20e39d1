"""Simulates a random system under an LQR controller with noise, as in Parabolic II, 3.3.

python make_data.py [--states 16 --inputs 14 --steps 801] [--seed 0] [--folder .]

It writes the tables that model.poly loads, and the true A and B.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy.linalg import solve_discrete_are

parser = argparse.ArgumentParser(description=__doc__)
for flag, default in (("--states", 4), ("--inputs", 3), ("--steps", 201), ("--seed", 0)):
    parser.add_argument(flag, type=int, default=default)
parser.add_argument("--folder", type=Path, default=Path(__file__).parent)
options = parser.parse_args()
if options.steps % 4 != 1:
    parser.error("the last state must be a known one: give 1 more than a multiple of 4 steps")

generator, n, m = np.random.default_rng(options.seed), options.states, options.inputs
A = np.eye(n) + generator.uniform(-0.25, 0.25, (n, n))
B = generator.standard_normal((n, m))
P = solve_discrete_are(A, B, np.eye(n), np.eye(m))
F = -np.linalg.solve(np.eye(m) + B.T @ P @ B, B.T @ P @ A)
states, inputs = [generator.uniform(0.5, 1.5, n)], []
for _ in range(options.steps - 1):
    inputs.append(F @ states[-1] + 0.1 * generator.standard_normal(m))
    states.append(A @ states[-1] + B @ inputs[-1])
for name, table in (("inputs", inputs), ("states", states[::4]), ("true_A", A), ("true_B", B)):
    np.savetxt(options.folder / f"{name}.csv", table, "%.17g", ",")
