"""Warm-up: tunes step size, smoothing, mass and trajectory length, pooled over chains."""
