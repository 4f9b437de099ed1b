"""The adapters that tune the moves in warm-up, and the estimators that they are made of."""
