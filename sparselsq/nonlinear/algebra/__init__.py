"""The linear algebra of a step: `matrices` serves every kind of Jacobian, and `dense` solves with a dense one."""
