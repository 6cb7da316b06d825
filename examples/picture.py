"""Draws the result of an example, if a file is named on the command line."""

import sys
from contextlib import contextmanager

from matplotlib.figure import Figure


@contextmanager
def canvas(title, size=(4.4, 3.6)):
    figure = Figure(figsize=size, layout="constrained")
    yield figure.add_subplot(title=title)
    if len(sys.argv) > 1:
        figure.savefig(sys.argv[1], dpi=80)


def draw(mesh, values, title, outline=None):
    with canvas(title) as axes:
        axes.figure.colorbar(axes.tricontourf(*mesh.p, mesh.t.T, values, levels=20))
        if outline is not None:
            axes.tricontour(*mesh.p, mesh.t.T, outline.astype(float), levels=[0.5], colors="white")
        axes.set_aspect("equal")
