"""What can be read from a target: its hyperparameters, its local terms and its curvature."""
