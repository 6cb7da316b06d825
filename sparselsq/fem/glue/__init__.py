"""The rows that glue two meshes which do not match. The side of `dofs` is called the slave, and the other the master.

    seam          a glued interface, whose rows are settled once K and the other constraints are known
    sides         from the caller's dofs to `facets`, which have one of the `shapes`
    order         what K shows of the order of the elements, if the dofs leave it open
    collocation   each slave node is interpolated from a master facet

The mortar method makes the jump between the sides orthogonal to a space of multipliers.

    overlap       the integrals over the common parts of facets, which `boxes` finds and `clipping` cuts out
    jumps         the jump, projected on each slave facet
    faces         the smooth parts of the interface, between which the traction may jump
    multipliers   the rows, as combinations of the jumps
    wirebasket    which slave nodes get no row, since other constraints hold them
"""

from .seam import glued, settled

__all__ = ["glued", "settled"]
