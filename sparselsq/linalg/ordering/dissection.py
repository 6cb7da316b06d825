"""The built-in orders: minimum degree, and nested dissection for as many levels as repay their cost."""

import math
from collections.abc import Callable

import numpy as np

from ...kernels.ordering import minimum_degree as quotient
from ...kernels.ordering.separators import LOPSIDED, SEPARATOR
from ...support import parallel
from .bisection import Cut, breadth, by_coarsening, by_levels
from .graph import Graph

# These are conventions and rough rates. They trade the time of the ordering against the fill, and any value gives a
# valid order. A separator of w columns costs about w³ flops, and finding it takes a time proportional to the edges, so
# each of the limits named FLOPS is a ratio of these two. If it is lower, the ordering takes longer than it saves. If it
# is higher, there is more fill.
_BAND_FLOPS = 10  # below it, with the breadth for w, a mesh is a band and minimum degree is tried first
_SPLIT_FLOPS = 20  # from it on, with the separator above for w, a part is cut
_MESH_SPLIT_FLOPS = 200  # the same for a mesh, on whose small parts minimum degree is nearly as good
_TRY_FLOPS = 2_000  # a cut gets one try for each multiple of it
_MOST_TRIES = 4  # a cap, since each try costs as much as the first and is less likely to be the best
_EDGE_WORK = 20  # an edge counts as so many entries of a product, when `parallel` decides whether threads pay

# Vertices of high degree come last. With lower limits they make needless fill, and with higher ones minimum degree
# spends its time in their lists.
_HUB_DEGREE = 10  # times the root of the number of vertices, which is the default of AMD
_BUSY_DEGREE = 40  # times the mean degree

# A graph that counts as a large mesh is dissected without trying minimum degree. Wider limits risk a worse order, and
# narrower ones the time of two orderings.
_UNEVEN_DEGREES = 4  # the largest degree of a mesh, over its mean degree
_FEW_VERTICES = 3_000  # a smaller graph is not examined
_MANY_VERTICES = 15_000  # from here on a mesh is large

_LARGEST_SIDE = 0.67  # the balance of 2/3 in Lipton and Tarjan's separator theorem
_SMALLEST_PART = 200  # vertices; cutting smaller parts costs a call each, and leaving larger ones whole costs fill
_LARGEST_PART = 0.2  # of the vertices; a larger part is always cut, so that five or more tasks can run side by side
# A separator is a neck if it is so much smaller than the last, and than that of a square. A neck that is missed stops
# the dissection too early, and each that is suspected costs a search.
_NECK = 0.3
# A method whose cut costs less than this share of the other's is used alone on the parts. Nearer to 1 a method is
# dropped by chance, and further from it both are paid for throughout.
_CLEAR_WIN = 0.9

Method = Callable[[Graph, float, int], Cut]
_METHODS = by_coarsening, by_levels


def minimum_degree(graph: Graph) -> np.ndarray:
    return with_hubs_last(graph, lambda rest: _by_degree(rest, rest.vertices))


def nested_dissection(graph: Graph, effort: float, mesh: bool = False) -> np.ndarray:
    """`effort` is the cost of the factorization over that of a Cholesky one. A `mesh` is cut less deeply."""
    flops = _MESH_SPLIT_FLOPS if mesh else _SPLIT_FLOPS
    return with_hubs_last(graph, lambda rest: _dissected(rest, effort, flops, rest.vertices, math.inf, _METHODS))


def mesh_breadth(graph: Graph) -> float | None:
    """The breadth of a graph whose degrees are even. None for any other, and for a small one."""
    if graph.n < _FEW_VERTICES or np.diff(graph.ptr).max() > _UNEVEN_DEGREES * len(graph.adj) / graph.n:
        return None
    return breadth(graph)


def is_large_mesh(graph: Graph, width: float | None, effort: float) -> bool:
    """Whether dissection is sure enough to pay, or to stop early, that minimum degree need not be tried first."""
    return width is not None and graph.n >= _MANY_VERTICES and effort * width**3 >= _BAND_FLOPS * len(graph.adj)


def separator_weight(graph: Graph) -> float:
    """That of the better of two cuts, or 0 if neither is balanced."""
    cut = _best_cut(graph, _METHODS, 0.0)[0]
    return float(graph.weight[cut.side == SEPARATOR].sum()) if cut.cost < LOPSIDED else 0.0


def is_hub(graph: Graph) -> np.ndarray:
    """A vertex with very many neighbours would be visited at nearly every step, and come last in any case."""
    degrees = np.diff(graph.ptr)
    hub = degrees > _HUB_DEGREE * math.sqrt(graph.n)
    busy = degrees > _BUSY_DEGREE * len(graph.adj) / graph.n
    # These come last too, if their dense triangle costs less than the visits to their lists would.
    if float(graph.weight[busy].sum()) ** 3 < np.square(degrees[busy], dtype=float).sum():
        hub |= busy
    return hub


def with_hubs_last(graph: Graph, method: Callable[[Graph], np.ndarray]) -> np.ndarray:
    """The order that the `method` gives to the graph without its hubs, and then these."""
    hub = is_hub(graph)
    if not hub.any():
        return method(graph)
    degrees = np.diff(graph.ptr)
    rest, hubs = graph.vertices[~hub], graph.vertices[hub]
    return np.append(rest[method(graph.on(rest))], hubs[np.argsort(degrees[hubs], kind="stable")])


def _by_degree(whole: Graph, vertices: np.ndarray) -> np.ndarray:
    """Minimum degree on some vertices, whose other neighbours are eliminated later."""
    graph = whole.on(vertices, halo=True)
    count, order = len(graph.weight), np.empty(graph.n, np.uint32)
    heads, table = (np.full(size, -1, np.int32) for size in (2 * int(graph.weight.sum()) + 1, 1 << count.bit_length()))
    lists, seen = np.empty(3 * len(graph.adj) + 2 * count + 1, np.uint32), np.zeros(count, np.int64)
    quotient.eliminate(*graph, np.zeros(count, quotient.NODE), graph.weight.copy(), heads, table, lists, seen, order)
    return vertices.take(order)


def _dissected(
    whole: Graph, effort: float, split_flops: float, vertices: np.ndarray, above: float, methods: tuple[Method, ...]
) -> np.ndarray:
    """The order of a part's `vertices`. `above` is the size of the separator that cut it off."""
    edges = len(whole.adj) / max(whole.n, 1) * len(vertices)
    pays = effort * above**3 >= split_flops * edges or len(vertices) > _LARGEST_PART * whole.n
    if len(vertices) < _SMALLEST_PART or not edges or not pays:
        return _by_degree(whole, vertices)
    cut, methods = _best_cut(graph := whole.on(vertices), methods, effort)
    if cut.cost >= LOPSIDED:
        return _by_degree(whole, vertices)
    *parts, separator = (vertices[cut.side == side] for side in (0, 1, SEPARATOR))
    width = float(whole.weight[separator].sum())
    if width < _NECK * min(above, math.sqrt(len(vertices))):  # it says nothing about the parts
        width, methods = breadth(graph), _METHODS
    del graph, cut
    one, other = parallel.each(
        lambda part: _dissected(whole, effort, split_flops, part, width, methods), parts, _EDGE_WORK * edges
    )
    return np.concatenate([one, other, separator])


def _best_cut(graph: Graph, methods: tuple[Method, ...], effort: float) -> tuple[Cut, tuple[Method, ...]]:
    """The best cut that the methods find, and those of them that are worth trying on its parts."""
    work = _EDGE_WORK * len(graph.adj)
    cuts = parallel.each(lambda method: method(graph, _LARGEST_SIDE, 0), methods, work)
    best = min(cuts, key=lambda cut: cut.cost)
    methods = tuple(method for method, cut in zip(methods, cuts, strict=True) if _CLEAR_WIN * cut.cost <= best.cost)
    tries = int(min(_MOST_TRIES, effort * best.cost**3 / (_TRY_FLOPS * (len(graph.adj) + 1))))
    more = [(method, seed) for seed in range(1, tries) for method in methods]
    cuts = parallel.each(lambda job: job[0](graph, _LARGEST_SIDE, job[1]), more, work)
    return min([best, *cuts], key=lambda cut: cut.cost), methods
