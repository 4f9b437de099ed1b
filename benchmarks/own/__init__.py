"""Posteriors whose f is a plain function of the user's, against two implementations of NUTS."""
