"""Transitions: a transform and its moves, run on one chain or on many."""
