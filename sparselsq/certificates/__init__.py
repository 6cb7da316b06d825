"""No diagnosis without evidence.

`checks` tests a vector against the caller's data, and alone makes a Certificate of it. `verdicts` alone builds the
errors and warnings that blame the problem, and asks for a Certificate each time. Whoever has none raises `unsolved`.
"""
