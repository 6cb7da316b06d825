"""The short path: deferred correction on the caller's own rows, for a problem that is plainly well conditioned.

It makes no scaled copy, no transpose and no plan, which would take most of the time where the factor is cheap: a dense
one, or one that has been updated. It has the limits and the rule for stopping of `methods.cholesky`, and fails wherever
that method would have more to decide.
"""
