"""Emulators: learned likelihoods, with their noise distributions, training and selection.

An emulator is a conditional density p(x | θ) that is fitted to simulations, as in neural likelihood
estimation. This package uses five words in a sense of its own:

- A *member* is one network of an emulator's ensemble. Member m holds out fold m of the simulations,
  on which it is validated. The members' disagreement measures the emulator's error.
- A *view* is the form in which an emulator sees a simulation: as columns, as independent items, as
  the steps of a series, or as learned summary statistics. A view gives one or more parts, which are
  modelled as independent given θ.
- A *family* is a kind of conditional distribution, with the weight decay of its network. The
  families range from a linear model with normal noise, through mixtures, to an autoregressive
  model.
- A *design* is a kind of view together with a family. `selection` trains several designs, and keeps
  the one that does best on held-out simulations.
- The *focus* is the set of simulations from the latest proposal, which lie where the posterior is
  expected. They set the scales and validate the emulators, and simulations far from them get less
  weight in training.

A row is one simulation, and `free` is θ in the free coordinates of `priors.space`. In shapes, M is
the number of members, n that of rows, f that of free coordinates, T that of trials or items in a
row, and D that of columns.
"""
