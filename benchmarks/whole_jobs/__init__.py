"""Whole jobs on real data, each from a fresh process to a summary."""
