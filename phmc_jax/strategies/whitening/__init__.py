"""Precondition by a Gaussian approximation of the posterior."""
