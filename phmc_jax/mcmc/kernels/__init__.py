"""The paper's five samplers, as Markov kernels at settings that the user fixes."""
