"""Draws the field of an example, if a file is named on the command line."""

import sys

from matplotlib.figure import Figure


def draw(mesh, values, title, outline=None):
    if len(sys.argv) < 2:
        return
    figure = Figure(figsize=(4.4, 3.6), layout="constrained")
    axes = figure.subplots()
    figure.colorbar(axes.tricontourf(*mesh.p, mesh.t.T, values, levels=20))
    if outline is not None:
        axes.tricontour(*mesh.p, mesh.t.T, outline.astype(float), levels=[0.5], colors="white")
    axes.set(title=title, aspect="equal")
    figure.savefig(sys.argv[1], dpi=80)
