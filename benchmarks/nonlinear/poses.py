"""Pose graphs beside GTSAM's Levenberg-Marquardt, and a bundle adjustment beside SciPy.

    python -m benchmarks.nonlinear.poses --data FOLDER [--parts graphs bundle]

FOLDER/nonlinear has the g2o files and the bundle. Our time includes the NumPy callbacks, and GTSAM's graph is built
outside its time. It measures an edge's error by the logarithm of a pose, so its result is also given in our measure.
"""

import warnings
from functools import partial

import numpy as np
from scenes import Bundle, PlaneGraph, PoseGraph, city
from scipy import optimize

import sparselsq as sq
from benchmarks.harness import arguments, heading, race, row


def for_gtsam(graph):
    """A function that optimises the graph, and one that turns its result into our x."""
    import gtsam

    plane = isinstance(graph, PlaneGraph)
    order = [0, 1, 2] if plane else [3, 4, 5, 0, 1, 2]
    between, prior = (getattr(gtsam, f"{kind}FactorPose{2 if plane else 3}") for kind in ("Between", "Prior"))

    def pose(p):
        return gtsam.Pose2(*p) if plane else gtsam.Pose3(gtsam.Rot3.Expmap(p[3:]), p[:3])

    def unpacked(result):
        poses = [(result.atPose2 if plane else result.atPose3)(k) for k in range(1, len(graph.poses))]
        return np.ravel(
            [[*p.translation(), *np.ravel(p.theta() if plane else gtsam.Rot3.Logmap(p.rotation()))] for p in poses]
        )

    factors, start = gtsam.NonlinearFactorGraph(), gtsam.Values()
    factors.add(prior(0, pose(graph.poses[0]), gtsam.noiseModel.Isotropic.Sigma(len(order), 1e-6)))
    for i, j, measured, W in zip(graph.i, graph.j, graph.measured, graph.information, strict=True):
        factors.add(between(i, j, pose(measured), gtsam.noiseModel.Gaussian.Information(W[order][:, order])))
    for k, p in enumerate(graph.poses):
        start.insert(k, pose(p))
    return lambda: gtsam.LevenbergMarquardtOptimizer(factors, start).optimize(), unpacked


def graphs(options):
    heading("Graph", "Poses", "Time", "Steps", "Sum of squares", "GTSAM", "Its sum of squares", "Ratio")
    named = {name: PoseGraph.read(options.data, name) for name in ("MIT", "intel", "sphere2500")}
    for name, graph in (named | {"city": city(3500, 1), "larger city": city(10_000)}).items():
        peer, unpacked = for_gtsam(graph)
        ours = partial(sq.solve_nonlinear, graph.fun, graph.x0, graph.jac)
        times, (fit, result) = race(ours, peer, repeats=options.repeats)
        cells = f"{times[0]:.3g} s", len(fit.history), f"{fit.sum_of_squares:.7g}", f"{times[1]:.3g} s"
        squares = (graph.fun(unpacked(result)) ** 2).sum()
        row(name, f"{len(graph.poses):,}", *cells, f"{squares:.7g}", f"{times[0] / times[1]:.2f}")


def bundle(options):
    """SciPy runs as in its own tutorial on this problem, but with the analytic Jacobian and a tighter tolerance."""
    scene = Bundle(options.data)
    warnings.simplefilter("ignore", UserWarning)
    ours = partial(sq.solve_nonlinear, scene.fun, scene.x0, scene.jac)
    peers = [
        partial(optimize.least_squares, scene.fun, scene.x0, scene.jac, x_scale="jac", ftol=tol, max_nfev=100)
        for tol in (1e-4, 1e-8)
    ]
    heading("Solver", "Time", "Half the sum of squares")
    names = "sparselsq", "SciPy, ftol=1e-4", "SciPy, 100 evaluations"
    for name, time, fit in zip(names, *race(ours, *peers, repeats=1), strict=True):
        row(name, f"{time:.3g} s", f"{fit.cost:,.2f}")


if __name__ == "__main__":
    options = arguments(__doc__, data="", repeats=5, parts=["graphs", "bundle"])
    for part in options.parts:
        globals()[part](options)
