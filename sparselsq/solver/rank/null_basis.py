"""An orthonormal basis of a null space, which is block diagonal if the problem has independent parts.

One solve gives a null vector of every part at once. So the number of solves is the largest nullity of a part, and each
vector is stored only in the unknowns of its part. Parts of the same shape are stacked, and treated by one call.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...kernels.doubledouble import add_combinations
from ...support import memory
from ...support.precision import EPS, as_csr, norm

_LEAST_UNIT = 1e-150  # the square of its reciprocal is still below the largest double, 1.8e308


@dataclass(frozen=True, eq=False)
class Stack:
    """k parts that each have s unknowns, of which p are free.

    Attributes:
        columns: The unknowns, shape (k, s).
        free: The places of the free ones among them, shape (k, p).
    """

    columns: np.ndarray
    free: np.ndarray

    @property
    def nullity(self) -> int:
        return self.free.shape[1]

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.columns), self.columns.shape[1], self.nullity


def stacks(parts: np.ndarray, free: np.ndarray) -> list[Stack]:
    """The parts that have `free` unknowns, by their shapes. `parts` has the number of each unknown's part."""
    is_free = np.bincount(free, minlength=len(parts)) > 0
    sizes = np.bincount(parts)
    nullities = np.bincount(parts[free], minlength=len(sizes))
    shapes = (sizes * (len(free) + 1) + nullities)[parts]
    order = np.lexsort((parts, shapes))
    order = order[nullities[parts[order]] > 0]
    found = []
    for unknowns in np.split(order, np.flatnonzero(np.diff(shapes[order])) + 1) if len(order) else ():
        columns = unknowns.reshape(-1, sizes[parts[unknowns[0]]])
        found.append(Stack(columns, np.nonzero(is_free[columns])[1].reshape(len(columns), -1)))
    return found


class NullBasis:
    """Null vectors that are orthonormal in the caller's variables, with an estimate of their `error`.

    `null_vector(z)` completes the values that z has in the free columns. It returns the vector in double-double, and
    its relative error. `first` is such a pair, for values of which none is zero.
    """

    def __init__(
        self,
        found: Sequence[Stack],
        units: np.ndarray,
        first: tuple[np.ndarray, float],
        null_vector: Callable[[np.ndarray], tuple[np.ndarray, float]],
    ) -> None:
        self._stacks = found
        self._units = units
        self._most = max((stack.nullity for stack in found), default=0)
        entries = sum(stack.columns.size * stack.nullity for stack in found)
        memory.require(56.0 * entries, f"A dense basis for {self._most:,} null vectors", "Pass minimum_norm=False.")
        self._vectors = [np.empty((2, *stack.shape)) for stack in found]
        errors = [0.0] * len(found)
        for j in range(self._most):
            z, error = null_vector(self._unit_values(j)) if j else first
            length = norm(units * z[0])
            for k, stack in self._with_vector(j):
                self._vectors[k][..., j] = own = z[:, stack.columns]
                # The error of the whole may all be in its smallest part.
                least = _lengths((units[stack.columns] * own[0])[:, :, None]).min()
                errors[k] = max(errors[k], error * length / least if least else np.inf)
        self.error = max((self._orthonormalise(k, error) for k, error in enumerate(errors)), default=0.0)

    def remove(self, x: np.ndarray) -> np.ndarray:
        """A double-double vector less its component in the null space."""
        x = x.copy()
        for stack, Z in zip(self._stacks, self._vectors, strict=True):
            own = np.ascontiguousarray(x[:, stack.columns, None])
            squares = self._units[stack.columns, None] ** 2
            for _ in range(2):
                add_combinations(own, Z, -(_transposed(Z[0]) @ (squares * own[0])))
            x[:, stack.columns] = own[..., 0]
        return x

    def matrix(self) -> sparse.csr_array:
        """The basis in the caller's variables."""
        return self._assembled(self._for_caller())

    def log_volume_of_free_rows(self) -> float:
        """log |det| of the square matrix that the basis has in the rows of the free unknowns."""
        pairs = zip(self._stacks, self._for_caller(), strict=True)
        blocks = (np.take_along_axis(Q, stack.free[:, :, None], axis=1) for stack, Q in pairs)
        return float(sum(np.linalg.slogdet(block)[1].sum() for block in blocks))

    def projected_rows(self, U: sparse.csr_array) -> sparse.csr_array:
        """U (I - Z D'). These functions of any solution are what U gives for the one of minimum norm."""
        Z, D = map(self._assembled, self._with_duals())
        return as_csr(U - (U @ Z) @ D.T)

    def two_sided(self, times_C: Callable[[np.ndarray], np.ndarray]) -> tuple[sparse.csr_array, ...]:
        """Z and Y such that C - Z Y' - Y Z' is (I - Z D') C (I - D Z'), for a C that joins no parts.

        Y is C D - Z (D' C D) / 2. The third result has the sizes of the terms of each entry of Y.
        """
        vectors, duals = self._with_duals()
        images = [np.empty(stack.shape) for stack in self._stacks]
        for j in range(self._most):
            dual = np.zeros(len(self._units))
            for k, stack in self._with_vector(j):
                dual[stack.columns] = duals[k][..., j]
            image = times_C(dual)
            for k, stack in self._with_vector(j):
                images[k][..., j] = image[stack.columns]
        terms = []
        for Z, D, Y in zip(vectors, duals, images, strict=True):
            terms.append(abs(Y) + abs(Z) @ (abs(_transposed(D)) @ abs(Y)) / 2)
            Y -= Z @ (_transposed(D) @ Y) / 2
        return self._assembled(vectors), self._assembled(images), self._assembled(terms)

    def _with_vector(self, j: int) -> Iterator[tuple[int, Stack]]:
        """The stacks whose parts have more than j null vectors, and their numbers."""
        return ((k, stack) for k, stack in enumerate(self._stacks) if stack.nullity > j)

    def _unit_values(self, j: int) -> np.ndarray:
        """1 in the free column j of each part, and 0 elsewhere."""
        z = np.zeros(len(self._units))
        for _, stack in self._with_vector(j):
            z[np.take_along_axis(stack.columns, stack.free[:, [j]], axis=1)] = 1.0
        return z

    def _orthonormalise(self, k: int, error: float) -> float:
        """Treat one stack, and return what that makes of its error."""
        stack, Z = self._stacks[k], self._vectors[k]
        identity, diagonal = np.eye(stack.nullity), np.arange(stack.nullity)
        # A pass in doubles leaves a departure from orthogonality of EPS cond(R), so it removes 16 digits of the
        # condition. Two do for double-double, and a third ends within some roundings of QR.
        for _ in range(3):
            scaled = self._units[stack.columns, None] * Z[0]
            lengths = _lengths(scaled)
            R = np.asarray(np.linalg.qr(scaled / lengths[:, None], mode="r"))
            if abs(abs(R) - identity).max() <= 100 * EPS and abs(lengths - 1).max() <= 100 * EPS:
                break
            pivots = R[:, diagonal, diagonal]
            R[:, diagonal, diagonal] = np.where(abs(pivots) < EPS, EPS, pivots)
            error = (error + EPS**2) * np.linalg.cond(R).max()
            combined = np.zeros_like(Z)
            add_combinations(combined, Z, np.ascontiguousarray(np.linalg.inv(R) / lengths[:, :, None]))
            self._vectors[k] = Z = combined
        return error

    def _with_duals(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """For each stack, the null vectors Z and their duals D, such that x - Z D'x is off the null space."""
        units = [np.maximum(self._units[stack.columns, None], _LEAST_UNIT) for stack in self._stacks]
        pairs = list(zip(self._for_caller(), units, strict=True))
        return [Q / unit for Q, unit in pairs], [Q * unit for Q, unit in pairs]

    def _for_caller(self) -> list[np.ndarray]:
        return [Z[0] * self._units[stack.columns, None] for stack, Z in zip(self._stacks, self._vectors, strict=True)]

    def _assembled(self, blocks: Sequence[np.ndarray]) -> sparse.csr_array:
        """The matrix with a column for each null vector, from an array of its shape for each stack."""
        n = len(self._units)
        rows = [sparse.csr_array((0, n))]
        for stack, block in zip(self._stacks, blocks, strict=True):
            count, size, nullity = stack.shape
            indices = np.repeat(stack.columns, nullity, axis=0).ravel()
            arrays = _transposed(block).ravel(), indices, size * np.arange(count * nullity + 1)
            rows.append(sparse.csr_array(arrays, shape=(count * nullity, n)))
        return as_csr(sparse.vstack(rows, format="csr").T)


def _transposed(matrices: np.ndarray) -> np.ndarray:
    return matrices.swapaxes(1, 2)


def _lengths(matrices: np.ndarray) -> np.ndarray:
    """The 2-norm of each column of each matrix, safe from overflow and underflow."""
    exponents = np.frexp(abs(matrices).max(axis=1))[1]
    return np.ldexp(np.linalg.norm(np.ldexp(matrices, -exponents[:, None]), axis=1), exponents)
