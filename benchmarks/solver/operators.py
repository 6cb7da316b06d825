"""Operators against SciPy's LSQR, in products and in time, at equal true error.

    python -m benchmarks.solver.operators [--size 128] [--cases blur complex ...] [--repeats 2]

LSQR is told nothing but the number of steps at which it first has our true error, or comes within a factor of 2 of the
least that it ever reaches. Nobody could stop it so well without knowing the solution. The last column has our products
when x0 is the solution for data that differ by 0.1%, over those without x0. `--repeats 0` leaves out the times.
"""

import warnings
from dataclasses import dataclass
from functools import partial
from itertools import count

import numpy as np
from scipy import fft, sparse
from scipy.sparse.linalg import LinearOperator, cg, lsqr

import sparselsq as sq
from benchmarks.harness import arguments, error, heading, race, row


@dataclass
class Case:
    """`forward` and `backward` must also work in long double. The solvers get them in the precision of `dtype`."""

    forward: object
    backward: object
    b: np.ndarray
    damp: float = 0.0
    dtype: type = float
    products: int = 0

    def operator(self):
        def counted(function, v):
            self.products += 1
            return function(v.astype(self.dtype, copy=False)).astype(self.dtype, copy=False)

        shape = len(self.b), len(self.backward(self.b))
        return LinearOperator(shape, partial(counted, self.forward), partial(counted, self.backward), dtype=self.dtype)

    def exact(self):
        x = 0 * self.backward(self.b)
        N = LinearOperator((len(x),) * 2, lambda v: self.backward(self.forward(v)) + self.damp**2 * v, dtype=x.dtype)
        x, dtype = x.astype(np.result_type(x, np.longdouble)), x.dtype
        for _ in range(3):
            gradient = self.backward(self.b - self.forward(x)) - np.longdouble(self.damp) ** 2 * x
            x += cg(N, gradient.astype(dtype), rtol=1e-9, maxiter=10**5)[0]
        return x


def differences(size):
    D, unit = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size)), sparse.eye_array(size)
    return sparse.vstack([sparse.kron(D, unit), sparse.kron(unit, D)], format="csr")


def blurred_picture(size, rng):
    """A Gaussian blur of two pixels, and a disc that it has blurred, with noise."""
    response = np.exp(-8 * np.pi**2 * (fft.fftfreq(size)[:, None] ** 2 + fft.rfftfreq(size) ** 2))

    def blur(x):
        return fft.irfft2(response * fft.rfft2(x.reshape(size, size)), (size, size)).ravel()

    y, x = np.mgrid[:size, :size] / size - 0.5
    return blur, blur(1.0 * (x**2 + y**2 < 0.1)) + 0.01 * rng.standard_normal(size**2)


def damped_blur(size, rng, dtype=float):
    blur, data = blurred_picture(size, rng)
    return Case(blur, blur, data, 0.05, dtype)


def smoothed_blur(size, rng):
    blur, data = blurred_picture(size, rng)
    L = 0.05 * differences(size)
    transposed, n = L.T.tocsr(), size**2
    b = np.r_[data, np.zeros(L.shape[0])]
    return Case(lambda x: np.r_[blur(x), L @ x], lambda y: blur(y[:n]) + transposed @ y[n:], b)


def deconvolution(size, rng):
    blur = partial(np.convolve, v=np.exp(-(np.arange(-20, 21) ** 2) / 18), mode="same")
    return Case(blur, blur, blur(rng.standard_normal(4 * size)) + 0.01 * rng.standard_normal(4 * size), 0.1)


def of_matrix(A, b, damp=0.0):
    return Case(A.tocsr().__matmul__, A.conj().T.tocsr().__matmul__, b, damp, A.dtype)


def phases(size, rng):
    A = sparse.vstack([differences(size), 0.1 * sparse.eye_array(size**2)], format="csr").astype(complex)
    A.data *= np.exp(1j * rng.uniform(0, 6, A.nnz))
    return of_matrix(A, rng.standard_normal((A.shape[0], 2)) @ [1, 1j])


def scattered(size, rng, rows=3.0, damp=0.0):
    n = size**2
    A = sparse.random_array((int(rows * n), n), density=10 / n, rng=rng, data_sampler=rng.standard_normal)
    return of_matrix(A, rng.standard_normal(A.shape[0]), damp)


CASES = {
    "damped": ("Deblurring, damped", damped_blur),
    "single": ("The same in single precision", partial(damped_blur, dtype=np.float32)),
    "short": ("A short deconvolution, damped", deconvolution),
    "wide": ("Scattered entries, wide and damped", partial(scattered, rows=0.5, damp=0.3)),
    "blur": ("Deblurring with rows of differences", smoothed_blur),
    "complex": ("A complex grid", phases),
    "tall": ("Scattered entries, tall", scattered),
}


def lsqr_errors(case, exact):
    """The true error of LSQR after each step, until it has stopped falling (Paige and Saunders, 1982)."""
    A, errors = case.operator(), []
    beta = phi_bar = np.linalg.norm(case.b)
    u = case.b / beta
    v = A.rmatvec(u).astype(u.dtype)
    alpha = rho_bar = np.linalg.norm(v)
    w = v = v / alpha
    x = 0 * v
    for step in count(1):
        u = A.matvec(v) - alpha * u
        u /= (beta := np.linalg.norm(u))
        v = A.rmatvec(u) - beta * v
        v /= (alpha := np.linalg.norm(v))
        damped = np.hypot(rho_bar, case.damp)
        rho, phi_bar = np.hypot(damped, beta), phi_bar * rho_bar / damped
        x = x + damped / rho * phi_bar / rho * w
        w = v - beta / rho * alpha / rho * w
        rho_bar, phi_bar = -damped / rho * alpha, beta / rho * phi_bar
        errors.append(error(x, exact))
        if errors[-1] < 1e-4 and errors[-1] > 0.9 * errors[int(0.85 * step) - 1]:
            return np.array(errors)


def compare(case, exact, errors, rtol, repeats):
    A = case.operator()

    def ours(b=case.b, x0=None):
        case.products = 0
        return sq.solve(A, b, damp=case.damp, rtol=rtol, x0=x0)

    solution, products = ours(), case.products
    reached = error(solution.x, exact)
    steps = int(np.argmax(errors <= max(reached, 2 * errors.min()))) + 1
    times = "-"
    if repeats:
        mine, peer = race(ours, partial(lsqr, A, case.b, case.damp, 0, 0, 0, steps), repeats=repeats)[0]
        times = f"{mine / peer:.1f}"
    ours(case.b * (1 + 1e-3 * np.random.default_rng(1).standard_normal(len(case.b))), solution.x)
    ratios = f"{products / (2 * steps + 1):.2f}", times, f"{case.products / products:.2f}"
    return f"{reached:.0e}", f"{solution.error_estimate:.0e}", products, *ratios


def main():
    options = arguments(__doc__, size=128, cases=list(CASES), repeats=2)
    warnings.simplefilter("ignore", sq.AccuracyWarning)  # single precision cannot give every digit
    heading("Operator", "`rtol`", "Error", "Estimate", "Products", "Over LSQR's", "Time over LSQR's", "With `x0`")
    for key in options.cases:
        name, make = CASES[key]
        case = make(options.size, np.random.default_rng(0))
        exact = case.exact()
        errors = lsqr_errors(case, exact)
        for rtol in (None, 1e-5):
            row("" if rtol else name, rtol or "None", *compare(case, exact, errors, rtol, options.repeats))


if __name__ == "__main__":
    main()
