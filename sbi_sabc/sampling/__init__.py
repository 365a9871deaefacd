"""One sequential Monte Carlo sampler and one weighted pool, for any target density.

They serve emulators, known noise, ABC's kernel and batches of observations. Everything here works
in the unbounded coordinates of `priors.space`.
"""
