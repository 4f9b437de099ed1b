"""Positive numbers, such as a weight or a noise level, that are sampled with the position."""
