"""Checkpoints: the files, what they hold, and how those of earlier releases are read."""
