"""Proximal HMC itself, its adaptation, and the interfaces that a strategy implements."""
