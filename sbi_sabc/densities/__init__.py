"""Weighted samples, Gaussian mixtures, and the density behind `sample` and `log_prob`."""
