"""Warm-up, which tunes the step size, smoothing, mass and trajectory length over all chains."""
