"""Find the kinks in a user's function, and evaluate it with those kinks rounded.

`graph` lays out the function's program, `reading` decides which of its operations are kinks, and
`rounding` runs it with those smoothed. The result only steers the leapfrog. The Metropolis test
uses the function itself, so a kink that is missed or misread costs speed and never exactness.
"""
