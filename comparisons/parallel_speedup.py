"""How much faster a sweep runs on two local processes than on one.

    python comparisons/parallel_speedup.py [seconds for the serial run, 60 by default]

The number of cases is chosen to fill that time. The parallel run's time includes starting its workers. Run it on an
idle machine with at least two cores. It exits with status 1 if the gain is below 1.6 or the tables differ.
"""

from __future__ import annotations

import sys
import time

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import dto

TARGET = 1.6


def timed(cases: int, workers: int) -> tuple[float, pd.DataFrame]:
    started = time.perf_counter()
    grid = {"kappa": np.linspace(-1, 1, cases)}
    table = dto.sweep("ddft-flow-1d", grid, space=dto.Legendre(40), time=dto.Radau(10, stages=3), workers=workers)
    return time.perf_counter() - started, table


def table(seconds: float = 60.0) -> pd.DataFrame:
    timed(1, workers=1)  # loads the libraries, so that the limit reaches their BLAS and the next run is typical
    with threadpool_limits(1):
        cases = 2 * max(1, round(seconds / timed(2, workers=1)[0]))
        serial = timed(cases, workers=1)
    runs = {1: serial, 2: timed(cases, workers=2)}
    rows = [
        (workers, cases, elapsed, serial[0] / elapsed, np.allclose(result.cost, serial[1].cost, rtol=1e-9, atol=0))
        for workers, (elapsed, result) in runs.items()
    ]
    return pd.DataFrame(rows, columns=["workers", "cases", "seconds", "speedup", "same costs"])


if __name__ == "__main__":
    result = table(*map(float, sys.argv[1:]))
    print(result.to_string(index=False))
    sys.exit(0 if result.speedup.iloc[-1] >= TARGET and result["same costs"].all() else 1)
