"""What a run produces: its draws or running summaries, and the checks of their health."""
