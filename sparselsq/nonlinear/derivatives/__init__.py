"""The parts of finite differences, which `nonlinear.differences` puts together.

`columns` evaluates a function with its unknowns moved one by one, or in groups that `sparsity` can find. `forward` and
`central` choose the steps of a first-order and a fourth-order formula, and `noise` measures the errors of the values.
The size of x gives only the first guess of a step, and the least step that doubles can take.
"""
