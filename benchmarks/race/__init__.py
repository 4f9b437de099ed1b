"""The race against NumPyro and BlackJAX."""
