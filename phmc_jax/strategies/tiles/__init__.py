"""Give each tile of an image its own Metropolis test."""
