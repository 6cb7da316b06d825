"""What a solution has besides x: the weighted residuals and multipliers, called forces, and each unknown's error.

In a heavy row the force is a huge weight times a residual that may lie below the last digit of x. And a small unknown
may lie below the last digit of a large one. Both need x to more digits than its norm does. `estimates` finds out, with
no solve, whether refinement has left enough of them. Only if it has not, `polishing` refines on, in more words.
"""
