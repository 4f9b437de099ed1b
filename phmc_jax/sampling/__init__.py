"""From a target to draws: the pure functions, and `sample`, which adds the host's work."""
