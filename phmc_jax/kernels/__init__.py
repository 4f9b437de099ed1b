"""The leapfrog, the Metropolis test, and the five samplers made of them."""
