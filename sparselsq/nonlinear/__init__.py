"""Nonlinear least squares by the Levenberg-Marquardt method. `iteration` is the place to start reading.

`objective` evaluates the caller's `functions` and their `losses`. `steps` turns a `linearisation` into a step, with the
solvers of `linear`. The `descent` takes steps that lower the `merit`, the `finish` gets the last digits, `ending`
examines the point that they reach, and `failure` says why they could not.
"""
