"""The bundled bandits as cases for the plain solver, read without lpbandit."""

import tomllib

import numpy as np
from cases import ROOT


def plain_example(name, count=None, **changes):
    case = tomllib.loads((ROOT / "models" / f"{name}.toml").read_text(encoding="utf-8"))
    for arm in case["arms"]:
        key = "rates" if "rates" in arm else "transitions"
        arm[key] = [_dense(matrix) for matrix in arm[key]]
        arm["rewards"] = [np.broadcast_to(row, len(arm[key][0])) for row in arm["rewards"]]
        arm["count"] = count or arm.get("count", 1)
    return case | changes


def _dense(matrix):
    if not isinstance(matrix, dict):
        return np.array(matrix, dtype=float)
    dense = np.zeros((matrix["size"], matrix["size"]))
    for source, target, value in matrix["entries"]:
        dense[source, target] += value
    return dense
