"""Sample in coordinates that make a Gaussian approximation of the posterior standard normal.

This is a preconditioner with structure, for more entries than warm-up could learn a dense mass
for. With unknown hyperparameters it is also a non-centred parametrisation, which removes their
funnel. `offer` says when it is used, `recipes` picks a basis, `fitting` finds the numbers, and
`transform` is the map itself.
"""
