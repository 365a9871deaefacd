"""Models of x given θ, their training, and the annealing against them."""
