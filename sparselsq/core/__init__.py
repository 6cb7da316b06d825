"""The System that every method solves, the Plan that its factorizations share, and the one refinement loop."""
