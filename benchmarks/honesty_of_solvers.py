"""Whether `converged` and `stderr` tell the truth: 100 runs of each solver, from far too short to ample."""

import os
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import common
import honesty


def runs_of(solver, problem):
    warnings.simplefilter("ignore")
    return [(problem, honesty.run(solver, problem, *each)) for each in product(honesty.LENGTHS, range(2))]


def line(solver, pool):
    named = [
        each for part in pool.map(runs_of, *zip(*product([solver], honesty.PROBLEMS), strict=True)) for each in part
    ]
    claimed, ample = ([run for _, run in named if test(run)] for test in (lambda run: run.converged, is_ample))
    for problem, run in named:
        if (run.converged and not run.is_right) or (is_ample(run) and not run.converged):
            print(solver, problem, run, file=sys.stderr)
    right, said = sum(run.is_right for run in claimed), sum(run.converged for run in ample)
    return solver, len(named), len(claimed), f"{right} ({right / len(claimed):.0%})", f"{said} of {len(ample)}"


def is_ample(run):
    return run.length == honesty.LENGTHS[-1]


if __name__ == "__main__":
    common.use_cores(None)
    os.environ["STREAMOT_THREADS"] = "1"
    header = ["Solver", "Runs", "Converged", "Of those, within 3 standard errors or 2%", "Ample runs that converged"]
    with ProcessPoolExecutor() as pool:
        common.show("Honesty", header, (line(solver, pool) for solver in sys.argv[1:] or honesty.SOLVERS))
