"""Moves, each of which leaves the target invariant. A transition is a sequence of them."""
