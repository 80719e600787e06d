"""Ways to make a large problem small, and the choice among them."""
