"""The smooth part f of a ready model, written so that the sampler can see its structure.

A `Likelihood` has two parts. An `Operator` is a linear map from the unknowns, which we call the
*signal*, to one *predictor* for each observation: a design matrix, a blur, a projection. A `Family`
is the distribution of an observation given its predictor.
"""
