"""Our stages after annealing: importance sampling, adjustment, density and evidence."""
