"""What `SABC.train` returns: the summary statistics, with the interface of sbi's estimators."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from sbi_sabc.posterior import SABCPosterior
from sbi_sabc.runs.emulator_cache import EmulatorCache
from sbi_sabc.storage import files, restoring
from sbi_sabc.storage.snapshots import SavedEstimator
from sbi_sabc.storage.version_2 import Upgrade


class Estimator(nn.Module):
    """A module that maps data to their summary statistics, and also estimates the posterior.

    Its `sample` and `log_prob` rest on the appended simulations alone, and never call a simulator.

    Attributes:
        embedding_net: The module that gives the statistics.
    """

    def __init__(self, embedding_net: nn.Module, emulations: EmulatorCache) -> None:
        super().__init__()
        self.embedding_net, self._emulations = embedding_net, emulations
        # sbi finds an estimator's device by its weights, and the statistics may have none.
        self.register_buffer(
            "_anchor", torch.zeros(0, device=emulations.setup.settings.device), persistent=False
        )

    @staticmethod
    def of(emulations: EmulatorCache) -> "Estimator":
        """Return the estimator of these emulators.

        It holds a copy of the statistics that were learned or given, if they are a module.
        Otherwise it is a `PlainEstimator`.
        """
        module = emulations.network or emulations.setup.settings.statistics
        if isinstance(module, nn.Module):
            return Estimator(copy.deepcopy(module), emulations)
        return PlainEstimator(nn.Identity(), emulations)

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to pickle, with the summary network's weights as they are now.

        They may have changed, since NPE can train the network further as its embedding net.
        """
        saved = SavedEstimator(self._emulations.saved(), dict(self.embedding_net.state_dict()))
        return {"file": files.pack(saved, "estimator")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        restorer = restoring.restorer()
        saved: SavedEstimator = restorer.read(state, "estimator", Upgrade.estimator)
        vars(self).update(vars(Estimator.of(EmulatorCache.restored(saved.cache, restorer))))
        self.embedding_net.load_state_dict(saved.weights, strict=False)

    def __deepcopy__(self, memo: dict) -> "Estimator":
        """Return a copy that shares the emulators.

        sbi copies networks freely, and the emulators never change.
        """
        duplicate = memo[id(self)] = type(self).__new__(type(self))
        memo[id(self._emulations)] = self._emulations
        vars(duplicate).update(copy.deepcopy(vars(self), memo))
        return duplicate

    def forward(self, x: Tensor) -> Tensor:
        """Return the summary statistics of a batch of data."""
        return self.embedding_net(x)

    @property
    def input_shape(self) -> torch.Size:
        """The shape of one θ."""
        return torch.Size([self._emulations.setup.prior.space.num_parameters])

    @property
    def condition_shape(self) -> torch.Size:
        """The shape of one x."""
        convention = self._emulations.convention()
        if convention is None:
            raise ValueError("The shape of x is not known before simulations are appended.")
        return torch.Size(convention.shape or [1])

    def _posterior(self) -> SABCPosterior:
        return SABCPosterior(self._emulations, False)

    def sample(self, sample_shape: Any, condition: Tensor, **options: Any) -> Tensor:
        """Return draws of θ (*sample_shape, B, d) for the observations `condition` (B, ...)."""
        condition = condition.reshape(-1, *self.condition_shape)
        return self._posterior().sample_batched(sample_shape, condition, **options)

    def log_prob(self, input: Tensor, condition: Tensor) -> Tensor:
        """Return the log posterior density (S, B). S is one if θ has no sample axis.

        Args:
            input: θ, of shape (S, B, d) or (B, d).
            condition: B observations, or one that serves for all θ.
        """
        condition = condition.reshape(-1, *self.condition_shape)
        theta = input.reshape(-1, *input.shape[-2:]) if input.ndim > 1 else input[None, None]
        track = torch.is_grad_enabled() and input.requires_grad
        if len(condition) == 1:
            log_prob = self._posterior().log_prob(
                theta.flatten(0, 1), condition, track_gradients=track
            )
            return log_prob.view(theta.shape[:2])
        theta = theta.expand(-1, len(condition), -1)
        return self._posterior().log_prob_batched(theta, condition, track_gradients=track)

    def loss(self, input: Tensor, condition: Tensor) -> Tensor:
        """Return minus the log density (B,) of each θ (B, d) given its own x.

        It has no gradient with respect to any weights, so it cannot be used for training.
        """
        return -self.log_prob(input[None], condition)[0]

    def __getattr__(self, name: str) -> Any:
        """Look up on the embedding net any public attribute that the estimator lacks."""
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name.startswith("_") or name == "embedding_net":
                raise
        if hasattr(self.embedding_net, name):
            return getattr(self.embedding_net, name)
        raise AttributeError(
            f"SABC's estimator has no {name!r}: it is no flow or score network. Use its sample, "
            "log_prob, loss and embedding_net, or the posterior from build_posterior()."
        )


class PlainEstimator(Estimator, nn.Identity):
    """An estimator whose statistics are the data themselves.

    It has no weights, so its `state_dict` holds all that it has learned, as the bytes of a file.
    """

    def get_extra_state(self) -> Tensor:
        return torch.frombuffer(bytearray(self.__getstate__()["file"]), dtype=torch.uint8)

    def set_extra_state(self, state: Tensor) -> None:
        self.__setstate__({"file": state.cpu().numpy().tobytes()})
