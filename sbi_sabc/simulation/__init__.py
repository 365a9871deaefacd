"""Priors and simulators made uniform: support, batches, seeds, failures and workers."""
