"""Frequency responses, against the unrounded equations in 400 bits."""

import pickle
import weakref

import flint
import numpy as np
import pytest
from meshes import Block, bar, beam
from scipy import linalg, sparse

import sparselsq as sq
from sparselsq import fem
from sparselsq.fem.matrices import rows_of
from sparselsq.linalg.kkt.placement import NodeGraph
from sparselsq.linalg.kkt.static import StaticFactor
from sparselsq.linalg.multifrontal.lu import LULayout


def exact(K, C, M, f, constraints, frequency):
    """u and the reactions."""
    rows = rows_of(constraints, K)
    B, p = rows.matrix.toarray(), len(rows.lower)

    def padded(A):
        return flint.acb_mat(np.pad(sparse.csr_array(A).toarray(), (0, p)).astype(complex).tolist())

    with flint.ctx.workprec(400):
        w = 2 * flint.arb.pi() * frequency
        static = np.block([[K.toarray(), -B.conj().T], [B, np.zeros((p, p))]])
        Z = flint.acb_mat(static.astype(complex).tolist()) - padded(M) * w**2
        if C is not None:
            Z += padded(C) * flint.acb(0, w)
        x = Z.solve(flint.acb_mat(np.append(f, rows.lower).astype(complex)[:, None].tolist()))
    return np.split(np.array([complex(value) for value in x.entries()]), [len(f)])


def check(K, M, f, constraints, frequencies, C=None, rtol=None):
    result = fem.harmonic(K, M, f, constraints, frequencies, damping=C, rtol=rtol)
    assert result.u.dtype == complex and result.u.shape == (len(f), len(frequencies))
    assert result.error_estimate <= (rtol or 2e-15)
    for k, frequency in enumerate(frequencies):
        u, y = exact(K, C, M, f if f.ndim == 1 else f[:, k], constraints, frequency)
        assert np.linalg.norm(result.u[:, k] - u) <= (result.error_estimate if rtol else 4e-16) * np.linalg.norm(u)
        if len(y) and rtol is None:
            np.testing.assert_allclose(np.vstack(list(result.reactions.values()))[:, k], y, 1e-14, 1e-15 * abs(y).max())
    return result


def natural_frequencies(K, M, held=0):
    values = linalg.eigvalsh(K.toarray()[held:, held:], M.toarray()[held:, held:])
    return np.sqrt(values.clip(0)) / (2 * np.pi)


BLOCK = Block(3, 2, young=2.1e11, density=7850.0)
WALL = BLOCK.side(0, 0).ravel()
LOAD = 1e6 * np.random.default_rng(0).standard_normal(BLOCK.size)
_FAR = sparse.csr_array(([1.0], ([8], [23])), BLOCK.K.shape)
MODELS = {
    "undamped": (BLOCK.K, None),
    "Rayleigh": (BLOCK.K, 30 * BLOCK.M + 1e-6 * BLOCK.K),
    "hysteretic": (BLOCK.K * (1 + 0.02j), None),
    "a dashpot between far dofs": (BLOCK.K, 1e5 * (_FAR - _FAR.T) @ (_FAR - _FAR.T).T - 1e5 * (_FAR + _FAR.T)),
    "gyroscopic": (BLOCK.K, 1e5 * (_FAR - _FAR.T)),
    "gyroscopic and damped": (BLOCK.K, 1e5 * (_FAR - _FAR.T) + 30 * BLOCK.M),
}


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("rtol", [None, 1e-6])
def test_a_sweep_with_base_excitation(kind, rtol):
    K, C = MODELS[kind]
    constraints = fem.Constraints(BLOCK.size).prescribe("wall", WALL, 1e-5).tie("weld", [10], [20])
    constraints.mean("mean", np.arange(BLOCK.size) + 1.0, 2e-5j)
    result = check(K, BLOCK.M, LOAD, constraints, [700.0, 0.0, 1e-3, 3000.0, 1e6, 700.0], C, rtol)
    w = 2 * np.pi * 700
    Z = K - w * w * BLOCK.M + (0 if C is None else 1j * w * C)
    total = sum(map(result.forces, result.reactions))
    assert abs(total[:, 0] - (Z @ result.u[:, 0] - LOAD)).max() < (rtol or 1e-13) * 1e8


def test_a_load_for_each_frequency():
    F = LOAD[:, None] * [1, 1j, 0] + [0, 5e5, 1]
    check(BLOCK.K, BLOCK.M, F, fem.Constraints(BLOCK.size).prescribe("wall", WALL), [10.0, 500.0, 900.0])


def test_a_damped_bloch_wave():
    cell = fem.Constraints(BLOCK.size)
    for k in range(2):
        cell.periodic(f"u{k}", BLOCK.side(0, -1)[:, k], BLOCK.side(0, 0)[:, k], BLOCK.points, phase=0.7)
    check(BLOCK.K, BLOCK.M, LOAD, cell, [0.0, 400.0, 2000.0], 30 * BLOCK.M)


@pytest.mark.parametrize("damping", [None, 1e-9])
def test_every_digit_beside_a_resonance(damping):
    K, M = bar(12), 0.3 * sparse.eye_array(12, format="csr")
    frequencies = natural_frequencies(K, M, 1)[3] * (1 + np.array([1e-6, -1e-9, 1e-11]))
    check(K, M, np.eye(12)[11], fem.Constraints(12).prescribe("wall", [0]), frequencies, damping and damping * M)


@pytest.mark.parametrize("loss", [0, 0.02j])
def test_every_digit_of_a_free_body_at_low_frequencies(loss):
    """In doubles, the inertia at 0.01 Hz would keep five digits beside the stiffness."""
    check(BLOCK.K * (1 + loss), BLOCK.M, LOAD, fem.Constraints(BLOCK.size), [0.01, 1.0, 100.0])


@pytest.mark.parametrize("frequency", [0, 1e-9])
def test_a_free_body_needs_its_inertia(frequency):
    with pytest.raises(sq.UnboundedError, match=rf"frequencies\[1\] = {frequency:g} Hz.* dofs 0, 1.*onstrain"):
        fem.harmonic(BLOCK.K, BLOCK.M, LOAD, fem.Constraints(BLOCK.size), [5, frequency], damping=1e-6 * BLOCK.K)


def resonant_models():
    yield sparse.csr_array([[3.0]]), sparse.csr_array([[7.0]]), 0, 0
    yield sparse.diags_array([1.0, 4.0, 9.0]), sparse.eye_array(3), 0, 1
    yield bar(12), sparse.eye_array(12), 1, 3
    yield bar(12), sparse.eye_array(12), 0, 3
    yield *beam(8), 2, 1
    yield BLOCK.K, BLOCK.M, len(WALL), 2


@pytest.mark.parametrize(("K", "M", "held", "mode"), list(resonant_models()))
def test_an_undamped_resonance_is_named(K, M, held, mode):
    n = K.shape[0]
    constraints, frequency = (
        fem.Constraints(n).prescribe("wall", np.arange(held)),
        natural_frequencies(K, M, held)[mode],
    )
    with pytest.raises(sq.UnboundedError, match=r"frequencies\[1\] = .* natural frequency.* dofs .*damping") as caught:
        fem.harmonic(K, M, np.ones(n), constraints, [0.9 * frequency, frequency])
    v = caught.value.certificate
    assert np.vdot(v, K @ v) / np.vdot(v, M @ v) == pytest.approx((2 * np.pi * frequency) ** 2, rel=1e-9)
    assert n != 3 or caught.value.columns == [1]
    check(sparse.csr_array(K), M, np.ones(n), constraints, [frequency], 1e-3 * frequency * M)


@pytest.mark.parametrize("rtol", [None, 1e-9])
def test_an_asymmetry_that_could_pass_for_rounding_is_kept(rtol):
    K = bar(12) + 1e-12 * sparse.eye_array(12, k=1)
    check(K, sparse.eye_array(12), np.eye(12)[3], fem.Constraints(12), [1e-3, 0.1], rtol=rtol)


def test_a_slender_beam_is_no_resonance():
    K, M = beam(4096)
    f, clamp = np.eye(1, K.shape[0], K.shape[0] - 2)[0], fem.Constraints(K.shape[0]).prescribe("clamp", [0, 1])
    with pytest.warns(sq.AccuracyWarning, match="Hz") as caught:
        tip = fem.harmonic(K, M, f, clamp, [0.2, 0.1, 0.15]).u[-2, 0]
    first, others = (str(warning.message) for warning in caught)
    assert "the rounding of its entries" in first and others.count(" Hz") == 2
    z = np.sqrt(0.4 * np.pi)
    assert tip == pytest.approx((np.sin(z) * np.cosh(z) - np.cos(z) * np.sinh(z)) / z**3 / (1 + np.cos(z) * np.cosh(z)))


@pytest.mark.parametrize("damping", [None, 1e-6])
def test_a_sweep_is_ordered_once(damping, monkeypatch):
    block, orderings, analyse = Block(6, 6, 6), [], NodeGraph.analyse

    def counted(graph, *given, **settings):
        orderings.append(given)
        return analyse(graph, *given, **settings)

    monkeypatch.setattr(NodeGraph, "analyse", counted)
    held = fem.Constraints(block.size).prescribe("wall", block.side(0, 0).ravel())
    fem.harmonic(
        block.K, block.M, np.ones(block.size), held, np.linspace(0.05, 1, 6), damping=damping and damping * block.K
    )
    assert len(orderings) == 1


@pytest.mark.parametrize(("kind", "method", "damping"), [(StaticFactor, "of", None), (LULayout, "factor", np.eye(9))])
def test_a_sweep_holds_one_factor_at_a_time(kind, method, damping, monkeypatch):
    earlier, make = [], getattr(kind, method)

    def noted(*arguments, **settings):
        assert not any(reference() for reference in earlier)
        factor = make(*arguments, **settings)
        earlier.append(weakref.ref(factor))
        return factor

    monkeypatch.setattr(kind, method, noted)
    fem.harmonic(bar(9), np.eye(9), np.ones(9), fem.Constraints(9).prescribe("wall", [0]), [1, 2, 3], damping=damping)
    assert len(earlier) == 3


def test_the_result():
    held = fem.Constraints(4).prescribe("wall", [0])
    result = pickle.loads(pickle.dumps(fem.harmonic(bar(4), np.eye(4), np.ones(4), held, [0.01, 2])))
    assert repr(result).startswith(
        "<FrequencyResponse of 4 dofs at 2 frequencies from 0.01 to 2 Hz: constraints 'wall'"
    )
    assert result.frequencies.tolist() == [0.01, 2] and result.forces("wall").shape == (4, 2)
    single, none = (fem.harmonic(bar(4), np.eye(4), np.ones(4), held, frequencies) for frequencies in (2, []))
    np.testing.assert_array_equal(single.u, result.u[:, 1:])
    assert "at 2 Hz" in repr(single) and "at 0 frequencies" in repr(none)
    assert none.u.shape == (4, 0) and none.reactions["wall"].shape == (1, 0)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("frequencies", [1, -2], r"frequencies\[1\] is -2"),
        ("frequencies", [np.nan], r"frequencies\[0\] is nan"),
        ("frequencies", np.inf, r"frequencies\[0\] is inf"),
        ("frequencies", [1, 1e200], r"frequencies\[1\] .* overflow"),
        ("frequencies", [1j], "real"),
        ("frequencies", [[1, 2]], "shape"),
        ("f", np.ones((4, 3)), "3 columns.* 2 frequencies"),
        ("f", np.ones(5), "shape"),
        ("M", np.eye(3), "M must have shape"),
        ("M", np.triu(np.ones((4, 4))), "one triangle"),
        ("damping", np.eye(5), "damping must have shape"),
        ("damping", 0.02, "alpha \\* M \\+ beta \\* K"),
        ("constraints", fem.Constraints(4).limit("stop", [3], upper=1), "'stop'"),
        ("rtol", 2, "rtol"),
    ],
)
def test_bad_input_is_named(name, value, message):
    given = {"K": bar(4), "M": np.eye(4), "f": np.ones(4), "constraints": fem.Constraints(4), "frequencies": [1, 2]}
    with pytest.raises(sq.InputError, match=message) as caught:
        fem.harmonic(**given | {name: value})
    assert caught.value.argument == name


def test_constraints_that_conflict_are_named():
    with pytest.raises(sq.InfeasibleError, match=r"'a'.*'b'"):
        fem.harmonic(
            bar(3),
            np.eye(3),
            np.ones(3),
            fem.Constraints(3).prescribe("a", 0).prescribe("b", 0, 1j),
            1,
            damping=np.eye(3),
        )


def test_a_response_that_does_not_fit_is_refused():
    unit = sparse.eye_array(10**5)
    with pytest.raises(sq.MemoryLimitError, match="frequencies"):
        fem.harmonic(unit, unit, np.ones(10**5), fem.Constraints(10**5), np.ones(10**6))
