"""Ways to exploit the structure of a target, and the plan that chooses among them.

A *strategy* is a folder that holds a change of coordinates, a Markov move, or both, with whatever
tunes them. Its ``offer`` function reads a `Survey` of the target, and returns an `Offer` if the
strategy suits it. No strategy imports another, and only `plan` imports them.
"""
