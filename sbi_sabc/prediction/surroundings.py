"""Which simulations lie near a posterior that was found under another prior."""

from typing import Any

import torch
from torch import Tensor

from sbi_sabc.prediction.stored import ParameterLaw, free_draws
from sbi_sabc.stages.state import Finished

_DRAWS = 300


class Surroundings:
    """A posterior's draws, with a density that falls off with the distance from them.

    The posterior's own density cannot rank the simulations. It is zero at every one of them if a
    parameter is fixed, and at most of them if the prior is narrow.
    """

    def __init__(self, posterior: ParameterLaw, state: Finished) -> None:
        assert state.answer.emulator
        self._posterior, self._state = posterior, state
        self._inputs = state.answer.emulator.factors[0].inputs

    def sample(self, sample_shape: Any = (), *, seed: int | None = None) -> Tensor:
        return self._posterior.sample(sample_shape, seed=seed)

    def log_prob(self, theta: Any) -> Tensor:
        """Return −½ the squared distance (n,) to the nearest draw, in the emulator's inputs."""
        own = self._inputs(free_draws(self._state, self.sample((_DRAWS,), seed=0))).cpu()
        parts = self._inputs(free_draws(self._state, theta)).cpu().split(10_000)
        return -torch.cat([torch.cdist(part, own).amin(1) for part in parts]).square() / 2
