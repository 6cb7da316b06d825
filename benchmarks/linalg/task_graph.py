"""An estimate of the speed-up on many cores, from the graph of tasks of the Cholesky factorization.

python -m benchmarks.linalg.task_graph [--sides 300 707] [--cube 60] [--cores 8 64]

Nothing is timed. The tasks are those that the factorization would make for that many threads, and their costs are
counts of flops. So memory bandwidth, the cost of handing over a task and the other stages of a solve are left out.

"Bound" is the work over the critical path, or the number of cores if that is less. "Played" lets that many cores take
the tasks as they become ready, which also counts the times when there are more tasks than cores.
"""

from heapq import heappop, heappush

import numpy as np
from scipy import sparse

from benchmarks.api.networks import gradient_cube
from benchmarks.harness import arguments, heading, row
from sparselsq import gallery
from sparselsq.linalg.analysis import analyse
from sparselsq.linalg.multifrontal import tiles
from sparselsq.linalg.multifrontal.elimination import schedule_of
from sparselsq.linalg.multifrontal.schedule import ENTRY_FLOPS, FRONT_FLOPS, Tree


def cost(task, graph):
    """The flops of a task within a front. Those of all its tasks add up to the front's."""
    (p, i, left, right), edges = task, graph.edges
    if p == tiles.ASSEMBLY:
        return (right - left) * (ENTRY_FLOPS * (edges[-1] - (left + right) / 2) + FRONT_FLOPS / edges[-1])
    height, length = edges[i + 1] - edges[i], edges[right] - edges[left]
    if i == p:
        return height**3 / 3 if left == p else height**2 * length
    depth = edges[p + 1] - edges[p] if i < graph.steps else edges[graph.steps]
    return depth * height * (2 * length - (height if left == i else 0))


def whole_graph(tree, cores):
    """The costs, successors and keys of all tasks. A task of the tree begins and ends with one that costs nothing."""
    schedule, orders = schedule_of(tree, cores), tiles.orders(tree.flops)
    count = len(schedule.members)
    costs = [0.0] * (2 * count)
    successors = [[count + t] for t in range(count)] + [list(parents) for parents in schedule.parents]
    keys = [(0, members[-1]) for members in schedule.members] * 2
    for t, members in enumerate(schedule.members):
        s, base = members[0], len(costs)
        if not schedule.alone[s]:
            costs[t] = tree.flops[members].sum()
            continue
        graph = tiles.TileGraph(int(tree.pivots[s]), int(tree.widths[s]), int(orders[s]), cores)
        costs += [cost(task, graph) for task in graph.tasks]
        successors += [[base + k for k in later] or [count + t] for later in graph.successors]
        successors[t] = list(range(base, len(costs)))
        keys += [(1, s, key) for key in graph.priorities()]
    assert np.isclose(sum(costs), tree.flops.sum())
    return costs, successors, keys


def duration(costs, successors, keys, cores):
    """The time at which the last task ends, if an idle core takes the ready task with the lowest key."""
    waits = np.bincount([k for later in successors for k in later], minlength=len(costs))
    ready, running, now = sorted((keys[k], k) for k in np.flatnonzero(waits == 0)), [], 0.0
    while ready or running:
        while ready and len(running) < cores:
            k = heappop(ready)[1]
            heappush(running, (now + costs[k], k))
        now, done = heappop(running)
        for k in successors[done]:
            waits[k] -= 1
            if not waits[k]:
                heappush(ready, (keys[k], k))
    return now


def speed_ups(tree, cores):
    graph, work = whole_graph(tree, cores), tree.flops.sum()
    bound, played = min(cores, work / duration(*graph, np.inf)), work / duration(*graph, cores)
    return f"{np.count_nonzero(graph[0]):,}", f"{bound:.1f}", f"{played:.1f}"


def main():
    options = arguments(__doc__, sides=[300, 707], cube=60, cores=[8, 64])
    problems = [("Network", gallery.distance_network, side) for side in options.sides]
    heading("Problem", "Unknowns", "Cores", "Tasks", "Bound", "Played")
    for name, make, side in [*problems, ("Cube", gradient_cube, options.cube)]:
        p = make(side)
        tree = Tree.of(analyse(sparse.vstack([p.B, p.A], format="csr"), "auto", "builtin").fronts)
        for cores in options.cores:
            row(name, f"{p.A.shape[1]:,}", str(cores), *speed_ups(tree, cores))


if __name__ == "__main__":
    main()
