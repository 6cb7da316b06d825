"""Converts the caller's arguments to checked copies, or raises an error that names the argument and the entry."""

from numbers import Real
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..errors import InputError
from .foreign import is_sparse, to_dense, to_scipy

Matrix: TypeAlias = sparse.sparray | sparse.spmatrix | ArrayLike

# The asymmetry, relative to the diagonal, that forming J C J' in floating point can leave. Sums of k terms leave at
# most k EPS if nothing cancels, so this allows 10,000 terms. More would let a wrong entry pass for rounding.
ASYMMETRY = 1e4 * np.finfo(float).eps
_SHARED_BYTES = 1 << 20  # a convention: a smaller copy is not worth the time to compare it


def matrix(
    value: Any, name: str, columns: int | None = None, vector: Literal["row", "column"] | None = None
) -> sparse.csr_array:
    """A finite CSR copy in doubles, real or complex, with sorted indices and no duplicates or stored zeros.

    `vector` says what an array of one axis stands for. By default it is a row if `columns` is known, and else refused.
    """
    out = stored(value, name, columns, vector)
    if (out.data == 0).any():
        out.eliminate_zeros()
    if (index := first_not_finite(out)) is not None:
        raise _bad_entry(name, index, out[index], "every entry must be finite")
    return out


def stored(value: Any, name: str, columns: int | None, vector: Literal["row", "column"] | None) -> sparse.csr_array:
    """Like `matrix`, but stored zeros stay, and the entries need not be finite."""
    if is_operator(value):
        raise InputError(
            f"{name} is an operator, but its entries are needed here: pass a matrix. Only the A of solve, "
            "factorize and solve_norm_constrained can be an operator",
            name,
        )
    if not is_sparse(value):
        value = numbers(value, name)
    if value.ndim != 2 and (value.ndim != 1 or (vector is None and columns is None)):
        hint = "a row is written [[1, 2]], a column [[1], [2]], and a diagonal scipy.sparse.diags_array([1, 2])"
        raise InputError(f"{name} must be a matrix, but has shape {value.shape}; {hint}", name)
    if is_sparse(value):
        value = to_scipy(value, name, numbers)
    if value.ndim == 1:
        value = value.reshape((value.shape[0], 1) if vector == "column" else (1, value.shape[0]))
    if columns is not None and value.shape[1] != columns:
        raise InputError(f"{name} has {value.shape[1]} columns, but there are {columns} unknowns", name)
    dtype = _double(value.dtype, name)
    try:
        if not sparse.issparse(value):
            out = _from_dense(value)
        elif value.format == "coo":  # convert the values first: duplicates must be summed in doubles
            out = sparse.csr_array((value.data.astype(dtype), (value.row, value.col)), shape=value.shape)
        elif value.format == "csr":
            out = sparse.csr_array((value.data.astype(dtype), value.indices.copy(), value.indptr.copy()), value.shape)
            out.check_format(full_check=True)
        else:
            value = value.copy()
            if hasattr(value, "check_format"):
                value.check_format(full_check=True)
            out = value.tocsr()
            out = sparse.csr_array((out.data.astype(dtype, copy=False), out.indices, out.indptr), shape=out.shape)
    except ValueError as error:
        raise InputError(f"{name} is not a valid sparse matrix ({error}); rebuild it", name) from error
    out.sum_duplicates()
    return out


def share_entries(copy: sparse.csr_array, given: Any) -> None:
    """Let a large validated `copy` use the caller's array of entries in place of its own, if the two are equal.

    This is for a call that writes to neither, and whose result does not refer to them.
    """
    if copy.data.nbytes < _SHARED_BYTES or not (sparse.issparse(given) and given.format == "csr"):
        return
    data = given.data
    is_alike = type(data) is np.ndarray and data.dtype == copy.dtype and data.flags.carray
    if is_alike and np.array_equal(data, copy.data):
        copy.data = data


def _from_dense(array: np.ndarray) -> sparse.csr_array:
    """The nonzero entries of an array, which it may keep. SciPy's conversion takes several times as long."""
    m, n = array.shape
    index = np.int32 if max(array.size, m, n) < 2**31 else np.int64
    data, starts = array.ravel(), np.arange(m + 1, dtype=index) * index(n)
    if (is_stored := data != 0).all():
        indices, indptr = np.tile(np.arange(n, dtype=index), m), starts
    else:
        places = np.flatnonzero(is_stored)
        indptr = np.searchsorted(places, starts).astype(index)
        data, indices = data[places], places.astype(index) - np.repeat(starts[:-1], np.diff(indptr))
    out = sparse.csr_array((data, indices, indptr), shape=(m, n))
    out.has_canonical_format = True
    return out


def first_not_finite(M: sparse.csr_array) -> tuple[int, int] | None:
    if (finite := np.isfinite(M.data)).all():
        return None
    at = int(finite.argmin())
    return int(np.searchsorted(M.indptr, at, side="right")) - 1, int(M.indices[at])


def is_operator(value: Any) -> bool:
    """Whether this is a linear map that gives only its products, as the LinearOperators of SciPy and PyLops do."""
    return hasattr(value, "matvec") and hasattr(value, "shape")


def numbers(value: Any, name: str) -> np.ndarray:
    """A dense copy in doubles, real or complex."""
    if type(value) is float or (type(value) is np.ndarray and value.dtype == float):
        return np.array(value, order="C")
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries; fill them, and give such rows sigma=inf", name)
    try:
        array = np.asarray(to_dense(value))
        if array.dtype == object and value is not None:
            array = array.astype(complex)
            array = array if array.imag.any() else array.real
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers ({error})", name) from error
    return np.array(array, dtype=_double(array.dtype, name), order="C")


def right_hand_side(
    value: Any, name: str, rows: int, owner: str, several: bool = True, ignored: np.ndarray | None = None
) -> np.ndarray:
    """An array of shape (rows,) or (rows, k). It is finite, except that the rows marked `ignored` may hold NaN."""
    array = np.atleast_1d(numbers(value, name))
    if array.ndim > 2 or len(array) != rows:
        shapes = f"({rows},) or ({rows}, k)" if several else f"({rows},)"
        raise InputError(f"{name} has shape {array.shape}, but {owner} has {rows} rows: give shape {shapes}", name)
    missing = ~np.isfinite(array)
    if ignored is None:
        refuse_where(missing, array, name, "every entry must be finite")
    else:
        rule = "every entry must be finite, unless its row has sigma=inf or weight 0"
        refuse_where((missing.T & ~ignored).T, array, name, rule)
        array[missing] = np.nan  # unlike infinity, it passes through arithmetic without a warning
    return array


def vector(value: Any, name: str, rows: int, owner: str, ignored: np.ndarray | None = None) -> np.ndarray:
    """A single right-hand side."""
    array = right_hand_side(value, name, rows, owner, several=False, ignored=ignored)
    if array.ndim == 2 and array.shape[1] != 1:
        raise InputError(f"{name} has {array.shape[1]} columns; give one right-hand side at a time", name)
    return array.ravel()


def symmetric(M: sparse.csr_array, name: str) -> sparse.csr_array:
    """M made exactly symmetric, if only rounding has left it asymmetric. Its diagonal must not be negative."""
    if 2 * M.nnz > M.shape[0] ** 2 and np.array_equal(dense := M.toarray(), dense.conj().T):  # quicker if it is full
        return M
    skew = (M - M.conj().T).tocoo()
    roots = np.sqrt(M.diagonal().real)
    if not skew.nnz:
        return M
    excess = abs(skew.data) > ASYMMETRY * roots[skew.row] * roots[skew.col]
    if excess.any():
        i, j = int(skew.row[excess.argmax()]), int(skew.col[excess.argmax()])
        message = f"{name}[{i}, {j}] does not mirror {name}[{j}, {i}]; give the full symmetric matrix"
        raise InputError(message, name, (i, j))
    return sparse.csr_array(M / 2 + M.conj().T / 2)


def refuse_complex(function: str, **arrays: Any) -> None:
    for name, array in arrays.items():
        if array.dtype.kind == "c":
            raise InputError(f"{name} is complex, but {function} takes real data only", name)


def per_row(value: Any, name: str, rows: int, nan: bool = False) -> np.ndarray:
    """One real number for each row, from as many numbers or from a single one. Infinity passes, and NaN if allowed."""
    array = numbers(value, name)
    if array.dtype.kind == "c":
        raise InputError(f"{name} must be real", name)
    if array.ndim and array.shape not in ((rows,), (rows, 1)):
        raise InputError(f"{name} has shape {array.shape}; give one number, or one for each of {rows} rows", name)
    array = array.ravel() if array.ndim else np.full(rows, array)
    if not nan:
        refuse_where(np.isnan(array), array, name, "every entry must be a number")
    return array


def permutation(value: Any, name: str, n: int) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.kind not in "iu" or array.shape != (n,):
        raise InputError(f"{name} must be a name, or a permutation of the integers 0 to {n - 1}", name)
    if len(missing := np.setdiff1d(np.arange(n), array)):
        raise InputError(f"{name} is not a permutation of 0 to {n - 1}: {missing[0]} is missing", name)
    return array.astype(np.int64)


def indices(value: Any, name: str, count: int, ndim: int = 1) -> np.ndarray:
    """Positions among `count` things, from integers, which may count from the end, or from a mask."""
    try:
        array = np.atleast_1d(to_dense(value))
    except ValueError as error:
        raise InputError(f"{name} must be a rectangular array of integers", name) from error
    if array.dtype == bool and array.shape == (count,) and ndim == 1:
        return np.flatnonzero(array)
    if array.ndim != ndim or (array.size and array.dtype.kind not in "iu"):
        form = f"a list of integers, or a mask of length {count}" if ndim == 1 else "integers of shape (blocks, size)"
        raise InputError(f"{name} must be {form}", name)
    array = array.astype(np.int64)
    refuse_where((array < -count) | (array >= count), array, name, f"the indices run from 0 to {count - 1}")
    return np.where(array < 0, array + count, array)


def number(value: Any, name: str, low: float, high: float = np.inf, strict: bool = False) -> float:
    """A real number with low <= value < high, or low < value < high if `strict`."""
    if not (isinstance(value, Real) and low <= float(value) < high) or (strict and value == low):
        upper = "finite" if high == np.inf else f"below {high:g}"
        raise InputError(f"{name} must be {'above' if strict else 'at least'} {low:g} and {upper}, not {value!r}", name)
    return float(value)


def rtol(value: Any) -> float | None:
    """The relative error of x that suffices, or None for every digit."""
    if value is None:
        return None
    if isinstance(value, bool) or not (isinstance(value, Real) and 0 < float(value) < 1):
        raise InputError(f"rtol must be a number above 0 and below 1, or None for every digit, not {value!r}", "rtol")
    return float(value)


def start(value: Any, name: str, shape: tuple[int, int]) -> np.ndarray:
    """A guess at an x of this shape. A vector serves for all its columns."""
    guess = numbers(value, name)
    n, count = shape
    if guess.shape not in ((n,), (n, 1), shape):
        wanted = f"({n},)" if count == 1 else f"({n},) or {shape}"
        raise InputError(f"{name} has shape {guess.shape}, but needs an entry for each unknown: {wanted}", name)
    refuse_where(~np.isfinite(guess), guess, name, "a guess must be finite")
    return np.broadcast_to(guess if guess.ndim == 2 else guess[:, None], shape)


def refuse_where(bad: np.ndarray, array: np.ndarray, name: str, rule: str) -> None:
    """Raise for the first entry of `array` that is marked `bad`."""
    if np.count_nonzero(bad):
        index = tuple(int(i) for i in np.argwhere(bad)[0])
        raise _bad_entry(name, index, array[index], rule)


def _bad_entry(name: str, index: tuple[int, ...], value: Any, rule: str) -> InputError:
    place = ", ".join(map(str, index))
    return InputError(f"{name}[{place}] is {value}; {rule}", name, index[0] if len(index) == 1 else index)


def _double(dtype: np.dtype, name: str) -> type:
    if dtype.kind not in "biufc":
        found = "text; sparselsq.io reads files" if dtype.kind in "SU" else dtype
        raise InputError(f"{name} must be an array or sparse matrix of numbers, not of {found}", name)
    return np.complex128 if dtype.kind == "c" else np.float64


def pair(value: Any, name: str, form: str) -> tuple[Any, Any]:
    if sparse.issparse(value) or not isinstance(value, tuple | list) or len(value) != 2:
        raise InputError(f"{name} must be a pair {form}", name)
    return value[0], value[1]


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}", name)
