"""Inertia relief: the static deformation of a free body that accelerates under its load.

Let the columns of R be rigid motions. With the accelerations a, d'Alembert's principle gives K u = f - M R a, and the
rows R'M u = 0 measure u from axes that move with the mass. As constraints, the rows -R'M have the multipliers a.
"""

from typing import Any

import numpy as np
from scipy import sparse

from ..errors import InputError
from ..problem import validation
from ..problem.validation import ASYMMETRY, Matrix, is_sparse
from . import nodes
from .links import COLLINEAR, rigid_motions
from .rows import FreeMotions, Group

# The share by which the masses along two axes may differ and still be the same mass. This allows for entries that were
# written with six digits. A moment of inertia that is taken for a mass comes this close only by chance.
_SAME_MASS = 1e-5


def group(name: str, dofs: Any, places: np.ndarray, M: Matrix, chosen: nodes.Choice, about: Any) -> Group:
    """A row for each chosen rigid motion. It is zero for a motion that moves no mass, or none that the others don't."""
    size, dimension = places.shape
    names = nodes.COMPONENTS[dimension]
    columns = chosen.among(len(names), "the nodes")
    tables = nodes.body(name, dofs, places, chosen)
    body, component = _components(tables, size)
    mass = _own_mass(name, _mass_matrix(M, size), body)

    # The arms are differences of nearby points, and so lose nothing if the body is far from the origin.
    origin = places[body].mean(axis=0)
    arms = places[body] - origin
    first = _motions(arms, component)
    inertia = first.T @ (mass @ first)
    _check_mass(name, mass, first, inertia[:dimension, :dimension])
    if tables[-1].shape[1] == 3 and nodes.is_flat(places[body]) and not chosen.names_translations:
        _check_directions(name, inertia.diagonal()[:dimension])

    central = _motions(arms - _centre_of_mass(inertia, dimension), component)
    R = central if about is None else _motions(places[body] - _pivot(about, dimension), component)
    momenta = mass @ R
    inertia, central_inertia = R.T @ momenta, central.T @ (mass @ central)
    scales = _scales(central_inertia, dimension, nodes.rounding(places[body]))
    massless = len(names) - len(_independent(name, central_inertia, scales, np.arange(len(names))))
    kept = _independent(name, inertia, np.maximum(scales, _scales(inertia, dimension, 0.0)), columns)
    if about is not None and len(columns) - len(kept) > massless:
        message = f"about is so far from the body of {name!r} that a rotation cannot be told from a translation"
        raise InputError(f"{message}. Leave it out, or give the point at which the body is pinned", "about")

    rows = np.zeros((len(columns), size))
    rows[:, body] = -(momenta[:, columns] * np.isin(columns, kept)).T
    free = _free_motions(body, component < dimension, mass, {names[k]: R[:, k] for k in sorted(kept)}, arms)
    zeros = np.zeros(len(columns))
    return Group(rows=validation.matrix(rows, f"the rows of {name!r}"), lower=zeros, upper=zeros, free=free)


def _free_motions(
    body: np.ndarray, translates: np.ndarray, mass: sparse.csr_array, motions: dict[str, np.ndarray], arms: np.ndarray
) -> FreeMotions:
    """The motions that no support may hold, scaled so that each moves the body by about its own extent.

    Rotations without mass are left out. They are often held only because they have no stiffness either, as with the
    drilling rotations of a shell.
    """
    extent = np.ptp(arms, axis=0).max() or 1.0
    counts = translates | (mass.diagonal() != 0)
    scaled = {name: motion[counts] * (extent if name.startswith("u") else 1.0) for name, motion in motions.items()}
    return FreeMotions(body[counts], scaled, reach=np.where(translates[counts], extent, 1.0))


def _components(tables: list[np.ndarray], size: int) -> tuple[np.ndarray, np.ndarray]:
    """The dofs of the body, each once, and the component that each stands for."""
    component = np.full(size, -1)
    for rows in tables:
        component[rows] = np.arange(rows.shape[1])
    body = np.flatnonzero(component >= 0)
    return body, component[body]


def _motions(arms: np.ndarray, component: np.ndarray) -> np.ndarray:
    """R, from the arm and the component of each dof."""
    R = np.empty((len(arms), len(nodes.COMPONENTS[arms.shape[1]])))
    for k in np.unique(component):
        R[component == k] = rigid_motions(arms[component == k])[:, k]
    return R


def _mass_matrix(M: Any, size: int) -> sparse.csr_array:
    if not is_sparse(M) and not validation.is_operator(M):
        M = validation.numbers(M, "M")
    if M.shape in ((size,), (size, 1), (1, size)) and not validation.is_operator(M):
        M = sparse.diags_array(validation.numbers(M, "M").ravel())
    if M.shape != (size, size):
        raise InputError(
            f"M has shape {M.shape}. Give the mass matrix, of shape ({size}, {size}), or a lumped mass for each of "
            f"the {size} dofs. A node has its mass at each of its translations",
            "M",
        )
    matrix = validation.matrix(M, "M")
    validation.refuse_complex("inertia_relief", M=matrix)
    return matrix


def _own_mass(name: str, M: sparse.csr_array, body: np.ndarray) -> sparse.csr_array:
    """The block of M on the body. If M joins other dofs to it, they belong to the body and were forgotten."""
    if len(body) == M.shape[0]:
        return M
    rows = M[body]
    mass = rows[:, body]
    if mass.nnz < rows.nnz:
        dof = int(np.setdiff1d(rows.indices, body)[0])
        raise InputError(
            f"M joins dof {dof} to the body of {name!r}, but it is not among the dofs. Give all nodes of the body, "
            "with their rotations, and those at supports and on the edges of elements too",
            "dofs",
            dof,
        )
    return mass


def _check_mass(name: str, mass: sparse.csr_array, R: np.ndarray, totals: np.ndarray) -> None:
    """Refuse a triangle, and a body without mass. Some masses may be negative, as quadratic elements lump them."""
    terms = abs(mass) @ abs(R)
    if (abs(mass @ R - mass.T @ R) > ASYMMETRY * terms.max(axis=0)).any():
        raise InputError("M is not symmetric. If it has only one triangle, give M + M.T less its diagonal", "M")
    if not totals.max() > ASYMMETRY * terms[:, : len(totals)].sum():
        raise InputError(f"M gives the body of {name!r} no positive mass. Give its mass matrix, or lumped masses", "M")


def _check_directions(name: str, masses: np.ndarray) -> None:
    """Three dofs of a flat body could be a frame's, a plate's or a membrane's. Translations have equal masses."""
    if np.ptp(masses) <= _SAME_MASS * masses.max():
        return
    names = nodes.COMPONENTS[len(masses)]
    raise InputError(
        f"points has {len(masses)} coordinates, so the dofs of {name!r} are read as ({', '.join(names[:3])}). But then "
        f"the masses along the axes differ: {', '.join(f'{mass:.6g}' for mass in masses)}. A plane frame needs points "
        "with two coordinates, and a plate six dofs for each node. If the masses do differ, name every translation "
        "in components",
        "dofs",
    )


def _centre_of_mass(inertia: np.ndarray, dimension: int) -> np.ndarray:
    """The point about which the rotations have no momentum, or the least if the mass depends on the direction."""
    masses, moments = inertia[:dimension, :dimension], inertia[:dimension, dimension:]
    moments_per_shift = masses @ rigid_motions(np.eye(dimension))[:, :dimension, dimension:]
    return np.linalg.lstsq(moments_per_shift.reshape(dimension, -1).T, moments.ravel())[0]


def _pivot(about: Any, dimension: int) -> np.ndarray:
    pivot = np.atleast_1d(validation.numbers(about, "about"))
    if pivot.shape != (dimension,) or np.iscomplexobj(pivot) or not (abs(pivot) < nodes.FARTHEST).all():
        raise InputError(f"about must be one point with {dimension} real coordinates, not {about!r}", "about")
    return pivot


def _scales(inertia: np.ndarray, dimension: int, rounding: float) -> np.ndarray:
    """For each motion, the inertia of which the share COLLINEAR counts as none.

    The rounding of the coordinates gives a moment even to a single point. The scale of the moments is twice the
    largest, so that pivoting takes the translations first.
    """
    mass = inertia.diagonal()[:dimension].max()
    moment = max(2 * inertia.diagonal()[dimension:].max(initial=0.0), mass * rounding**2 / COLLINEAR)
    return np.where(np.arange(len(inertia)) < dimension, mass, moment or 1.0)


def _independent(name: str, inertia: np.ndarray, scales: np.ndarray, columns: np.ndarray) -> list[int]:
    """Those of the `columns` that have an inertia of their own, by Cholesky's method with pivoting.

    For nodes on a line, this leaves out the rotation about the axis that is nearest to the line.
    """
    roots = np.sqrt(scales[columns])
    rest = inertia[np.ix_(columns, columns)] / np.outer(roots, roots)
    kept = []
    while rest.diagonal().max() > COLLINEAR:
        k = rest.diagonal().argmax()
        kept.append(int(columns[k]))
        rest = rest - np.outer(rest[k], rest[k]) / rest[k, k]
    if abs(rest).max() > 2 * COLLINEAR:
        raise InputError(f"M gives a rigid motion of {name!r} a negative inertia. Correct its masses", "M")
    return kept
