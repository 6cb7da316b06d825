"""What the benchmarks share: timing, a reference answer that owes nothing to sparselsq, and tables."""

import argparse
import time

import numpy as np
from scipy import sparse

import sparselsq as sq


def arguments(doc, **defaults):
    parser = argparse.ArgumentParser(description=doc, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name, value in defaults.items():
        many = isinstance(value, list)
        kind = type(value[0] if many else value)
        parser.add_argument(f"--{name}", type=kind, nargs="*" if many else None, default=value)
    return parser.parse_args()


def race(*jobs, repeats=3, clock=time.perf_counter):
    """The best time and the result of each job. They take turns, so that a busy moment hits them alike."""
    best, results = [np.inf] * len(jobs), [None] * len(jobs)
    for _ in range(repeats):
        for k, job in enumerate(jobs):
            results[k] = None
            start = clock()
            results[k] = job()
            best[k] = min(best[k], clock() - start)
    return best, results


def solver(p, **options):
    return lambda: sq.solve(p.A, p.b, equality=(p.B, p.d), **options)


def reference(p):
    """The solution by CHOLMOD on the weighted normal equations, corrected from long-double residuals."""
    from sksparse.cholmod import cholesky_AAt

    mu = 2.0**10
    factor = cholesky_AAt(sparse.csc_matrix(sparse.vstack([p.A, mu * p.B]).T))
    A, B = p.A.astype(np.longdouble), p.B.astype(np.longdouble)
    x, y = np.zeros((A.shape[1], *p.b.shape[1:]), np.longdouble), np.zeros(p.d.shape, np.longdouble)
    for _ in range(10):
        x += factor((A.T @ (p.b - A @ x) + B.T @ (y + mu**2 * (p.d - B @ x))).astype(float))
        y += mu**2 * (p.d - B @ x)
    return x


def error(x, exact):
    return float(np.linalg.norm(x - exact) / np.linalg.norm(exact))


def heading(*names):
    row(*names)
    row(*["---"] * len(names))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
