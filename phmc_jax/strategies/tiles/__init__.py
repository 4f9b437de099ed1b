"""A Metropolis test for each tile of an image, a series or a volume.

One test for a whole image forces the step size down as the image grows. Where U is a sum of local
terms, freezing a grid of lines as wide as their reach makes the *tiles* between them independent.
One trajectory then moves them all, and each is accepted or rejected by itself. The grid shifts at
random from one transition to the next, so that every entry moves.
"""
