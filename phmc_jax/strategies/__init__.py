"""Ways to exploit the structure of a target, and the plan that chooses among them."""
