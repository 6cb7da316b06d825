"""Why observations disagree. One common cause is sought before any single observation is blamed.

`screening` finds start values that a blunder cannot spoil, and the gross errors. `misreadings` tries other readings of
the whole input, `numbering` other names for a point, and `systematic` small common effects. `verdict` says the result.
"""
