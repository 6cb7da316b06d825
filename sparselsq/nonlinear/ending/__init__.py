"""What the point is at which the steps have ended, and how well it is known.

`found` names the terms of its error, and `uncertainty` measures them. An ordinary minimum needs nothing more. `saddle`
looks for a way down that first derivatives cannot show, `kink` follows a crease of the cost, and `drift` recognises a
cost that falls for ever.
"""
