"""Times cr-sparse in its own environment: `python cr_sparse_peer.py PROBLEMS.npz REPEATS`."""

import functools
import importlib
import json
import statistics
import sys
import time
from typing import Any

import jax
import numpy as np


def main() -> None:
    data, repeats = np.load(sys.argv[1]), int(sys.argv[2])
    A, y, k = jax.numpy.asarray(data["A"]), jax.numpy.asarray(data["y"]), int(data["k"][0])
    report = {}
    for name in ("htp", "sp", "cosamp"):
        module = importlib.import_module(f"cr.sparse.pursuit.{name}")
        options = {"step_size": 1.0} if name == "htp" else {}
        one = jax.jit(functools.partial(module.matrix_solve, K=k, max_iters=50, **options))
        many = jax.jit(jax.vmap(one, in_axes=(None, 0)))

        def looped(one: Any = one) -> list[Any]:
            return [jax.block_until_ready(one(A, row)) for row in y]

        variants = {"jit": looped, "vmap": lambda many=many: jax.block_until_ready(many(A, y))}
        x = np.zeros_like(data["x"])
        for row, solution in zip(x, looped(), strict=True):  # this also compiles
            row[np.asarray(solution.I)] = solution.x_I
        variants["vmap"]()
        times: dict[str, list[float]] = {variant: [] for variant in variants}
        for variant in list(variants) * repeats:
            began = time.perf_counter()
            variants[variant]()
            times[variant].append((time.perf_counter() - began) / len(y))
        seconds, best = min((statistics.median(each), variant) for variant, each in times.items())
        report[name] = {"seconds": seconds, "options": best, "x": x.tolist()}
    print(json.dumps(report))


if __name__ == "__main__":
    main()
