"""The one place that chooses the transform, the moves and the length of warm-up."""
