"""The error that a posterior has from its finite simulations, found from halves of the table."""
