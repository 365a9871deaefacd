"""The results of a setup that has no simulator."""

from dataclasses import replace

import torch
from torch import Tensor

from sbi_sabc.amortised.batches import Batch, Posteriors, anneal_batch, log_posterior, misfitting
from sbi_sabc.amortised.model import AmortisedEmulator, complete_row, trials_to_train_for
from sbi_sabc.amortised.observed import result_for
from sbi_sabc.notices import warn
from sbi_sabc.problem.appended import Appended
from sbi_sabc.problem.observation import Given, Observation, digest
from sbi_sabc.problem.problem import Problem, Setup
from sbi_sabc.problem.settings import Limits
from sbi_sabc.runs.result_cache import ResultCache
from sbi_sabc.simulation.calls import Convention
from sbi_sabc.simulation.seeding import draw_seed, nth_seed
from sbi_sabc.stages.opening import read
from sbi_sabc.stages.state import Finished
from sbi_sabc.statistics.networks import SummaryNetwork
from sbi_sabc.statistics.reading import is_padded
from sbi_sabc.storage.pickles import Lost
from sbi_sabc.storage.restoring import Restorer, saved_setup
from sbi_sabc.storage.schema import moved
from sbi_sabc.storage.snapshots import SavedEmulator, SavedEmulators
from sbi_sabc.storage.version_3 import StoredBatches
from sbi_sabc.thresholds import MOST_ERROR
from sbi_sabc.uncertainty.halves import HALVES

_DOUBTFUL_SHARE = 0.25  # of a batch: a few unsettled posteriors are as likely noise of the check
_NORMALISING_DRAWS = 200
_SCREENED_DRAWS = 32  # from each posterior of a batch, at which its misfit is looked for


class EmulatorCache(ResultCache):
    """The emulator is trained on first use, and again for other gaps or far more trials."""

    def __init__(self, setup: Setup, show_progress: bool) -> None:
        super().__init__(setup)
        self._shows_progress, self._seed = show_progress, setup.settings.seed
        self._trained: dict[str, AmortisedEmulator] = {}
        self._unusable: dict[str, SavedEmulator] = {}  # loaded without their statistics
        self._finished: dict[str, Finished] = {}
        self._stored = StoredBatches({})
        self._last_scored: tuple[str, Batch, Tensor] | None = None

    def _appended(self) -> tuple[Appended, Convention]:
        appended, convention = self.setup.appended, self.convention()
        if appended is None or convention is None:
            raise ValueError(
                "There is nothing to learn from. Call append_simulations(theta, x) first, use ask "
                "and tell, or give SABC a simulator=."
            )
        return appended, convention

    def trained(self, gaps: Observation | None = None, trials: int = 1) -> AmortisedEmulator:
        """For complete observations of so many `trials`, or for those with the gaps of `gaps`."""
        appended, convention = self._appended()
        if "" in self._trained and self._trained[""].fitted.emulator.members != HALVES:
            trials = 1  # an emulator from before format 4 answers any trials, as it did then
        key = f"{trials} trials" if trials > 1 else ""
        key = key if gaps is None else digest(gaps.x.isnan().float())
        if key not in self._trained:
            x = appended.x if appended.x.ndim > 1 else appended.x[:, None]
            like = gaps or Observation(
                complete_row(x), 1, padded=is_padded(x), conditions=appended.conditions
            )
            if gaps is None and trials > 1:
                repeated = like.x.repeat_interleave(trials, 0)[None]
                like = replace(like, x=repeated, trials=trials, by_trial=True)
            self._seed = draw_seed() if self._seed is None else self._seed
            self._trained[key] = AmortisedEmulator.on(
                self.setup, like, convention, self._seed, self._shows_progress
            )
        return self._trained[key]

    def finished(self, x: Given) -> Finished | None:
        return self._finished.get(digest(self.arranged(x)))

    def complete(self, x: Given, seed: int, limits: Limits, show_progress: bool) -> Finished:
        state = self._finished[digest(self.arranged(x))] = self.new_result(x, seed)
        return state

    def new_result(self, x: Given, seed: int) -> Finished:
        """Return the result for `x`, without keeping it."""
        appended, convention = self._appended()
        observation = read(self.setup, x, convention, appended.x[:1_000])
        has_gaps = not observation.padded and bool(observation.x.isnan().any())
        trials = trials_to_train_for(self.setup, observation)
        trained = self.trained(observation if has_gaps else None, trials)
        return result_for(trained, observation, nth_seed(seed, int(digest(self.arranged(x)), 16)))

    def batched(self, x: Tensor) -> Tensor | None:
        """x (B, ...) in the simulations' shape, if they can be one batch: single and complete."""
        problem = self.trained().problem
        is_complete = problem.observation.padded or bool(x.isfinite().all())
        fits = x[0].numel() == problem.x_o[0].numel()
        fits &= self.setup.settings.refine
        return x.reshape(len(x), *problem.x_o.shape[1:]) if is_complete and fits else None

    def _posteriors(self) -> Posteriors:
        return Posteriors(self.trained().over_the_prior, self.setup.prior)

    def sample(self, x: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Return θ (count, B, d) for a batch, and a mask (B,) of the observations that misfit.

        Those need a result of their own, which leaves out their wild values.
        """
        posteriors, space = self._posteriors(), self.setup.prior.space
        generator = torch.Generator().manual_seed(self.next_seed())
        batch = anneal_batch(posteriors, x, max(count, 1), generator)
        misfits = misfitting(posteriors, x, batch.free[:, :_SCREENED_DRAWS], generator)
        if gaps := posteriors.gaps():
            warn(gaps)
        if (doubtful := int((batch.errors[~misfits] > MOST_ERROR).sum())) > _DOUBTFUL_SHARE * len(
            x
        ):
            warn(
                f"{doubtful:,} of {len(x):,} posteriors are unsettled, so append more simulations. "
                f"The median error of their means is {batch.errors.median():.2f} posterior sds."
            )
        theta = space.to_theta(space.clamp(batch.free[:, :count].flatten(0, 1)))
        return theta.view(len(x), count, space.num_parameters).transpose(0, 1), misfits

    def log_prob(self, x: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return the log density (S, B) of θ (S, B, d) for a batch, and the same mask.

        The normalisers have a fixed seed, so the density does not depend on earlier calls.
        """
        if (stored := self.stored_log_prob(x, theta)) is not None:
            return stored, torch.zeros(len(x), dtype=torch.bool, device="cpu")
        posteriors = self._posteriors()
        if self._last_scored is None or self._last_scored[0] != digest(x):
            generator = torch.Generator().manual_seed(0)
            batch = anneal_batch(posteriors, x, _NORMALISING_DRAWS, generator)
            misfits = misfitting(posteriors, x, batch.free[:, :_SCREENED_DRAWS], generator)
            self._last_scored = digest(x), batch, misfits
        _, batch, misfits = self._last_scored
        parts = theta.transpose(0, 1), batch.log_normalisers, batch.members
        return log_posterior(posteriors, x, *parts).T.float(), misfits

    def stored_log_prob(self, x: Tensor, theta: Tensor) -> Tensor | None:
        """Return the log density (S, B) that a loaded file holds for this batch, if any."""
        return self._stored.log_prob(self.trained, x, theta)

    @property
    def network(self) -> SummaryNetwork | None:
        """The statistics that have been learned, if any."""
        return self.setup.network or (self._trained[""].network if "" in self._trained else None)

    def saved(self) -> SavedEmulators:
        trained = {key: _saved(each) for key, each in self._trained.items()}
        return SavedEmulators(
            saved_setup(self.setup),
            self._calls,
            self._seed,
            self._shows_progress,
            self._unusable | trained,
            self._finished,
            self._stored.log_normalisers,
        )

    @classmethod
    def restored(cls, saved: SavedEmulators, restorer: Restorer) -> "EmulatorCache":
        cache = cls(restorer.setup(saved.setup), saved.shows_progress)
        cache._calls, cache._seed = saved.calls, saved.seed
        cache._finished, cache._stored = saved.finished, StoredBatches(saved.log_normalisers)
        if isinstance(cache.setup.settings.statistics, Lost):
            cache._unusable = saved.trained
        else:
            cache._trained = {key: cache._revived(each) for key, each in saved.trained.items()}
        return cache

    def _revived(self, saved: SavedEmulator) -> AmortisedEmulator:
        device, convention, fitted = self.setup.settings.device, self.convention(), saved.fitted
        assert convention
        factors, success = moved([fitted.emulator.factors, fitted.emulator.success], device)
        fitted = replace(
            fitted,
            emulator=replace(fitted.emulator, factors=factors, success=success),
            training_set=replace(fitted.training_set, device=device),
        )
        problem = Problem(self.setup, saved.observation, convention, 0)
        trained = AmortisedEmulator(problem, saved.findings, fitted, saved.seed)
        if saved.guide:
            vars(trained)["guide"] = moved(saved.guide, device)
        if saved.over_the_prior:
            vars(trained)["over_the_prior"] = self._revived(saved.over_the_prior)
        return trained


def _saved(trained: AmortisedEmulator) -> SavedEmulator:
    """With those of its parts that have been trained so far."""
    guide, other = vars(trained).get("guide"), vars(trained).get("over_the_prior", trained)
    parts = trained.problem.observation, trained.findings, trained.fitted, trained.seed, guide
    return SavedEmulator(*parts, None if other is trained else _saved(other))
