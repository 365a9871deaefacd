"""Priors of every kind in one form: their independent factors, support and coordinates."""
