"""Power networks as PYPOWER holds them, and its view of a point."""

import re

import numpy as np
from pypower.api import ext2int, makeYbus

TABLES = ("bus", "gen", "branch", "gencost")


def case_text(case):
    tables = (
        f"mpc.{name} = [\n"
        + "".join("\t".join(map(repr, row)) + ";\n" for row in case[name].tolist())
        + "];\n"
        for name in TABLES
    )
    return f"function mpc = network\nmpc.version = '2';\nmpc.baseMVA = {case['baseMVA']};\n{''.join(tables)}"


def case_of(text):
    text = re.sub("%.*", "", text)
    rows = {name: re.search(rf"mpc\.{name} = \[(.*?)\]", text, re.S)[1].strip("; \n\t") for name in TABLES}
    case = {name: np.array([row.split() for row in rows[name].split(";")], float) for name in TABLES}
    return case | {"version": "2", "baseMVA": float(re.search(r"baseMVA = ([\d.]+)", text)[1])}


def worst_miss(case, variables):
    """Of the balances and all limits, in per unit and radians, by PYPOWER's admittance matrices."""
    own, base = ext2int(case), case["baseMVA"]
    bus, gen, branch = own["bus"], own["gen"], own["branch"]
    voltages = np.array([complex(*variables[f"V[{int(k)}]"]) for k in own["order"]["bus"]["i2e"]])
    numbers = own["order"]["gen"]["status"]["on"][own["order"]["gen"]["e2i"]] + 1
    powers = np.array([complex(variables[f"Pg[{k}]"], variables[f"Qg[{k}]"]) for k in numbers])
    whole, *ends = makeYbus(base, bus, branch)
    balance = voltages * np.conj(whole @ voltages) + (bus[:, 2] + 1j * bus[:, 3]) / base
    np.subtract.at(balance, gen[:, 0].astype(int), powers)
    first, second = (voltages[branch[:, k].astype(int)] for k in (0, 1))
    ratings, angles = np.where(branch[:, 5] > 0, branch[:, 5] / base, np.inf), np.angle(first / second)
    ranges = [
        (np.abs(balance), 0, 0),
        (np.abs(voltages), bus[:, 12], bus[:, 11]),
        (powers.real, gen[:, 9] / base, gen[:, 8] / base),
        (powers.imag, gen[:, 4] / base, gen[:, 3] / base),
        (angles, *np.radians(branch[:, 11:13].T)),
        *(
            (np.abs(near * np.conj(end @ voltages)), 0, ratings)
            for near, end in zip((first, second), ends, strict=True)
        ),
    ]
    return max(np.maximum(low - value, value - high).max() for value, low, high in ranges)
