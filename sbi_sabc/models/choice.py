"""Bayesian model comparison: `compare_models`, and the `ModelChoice` that it returns."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch

from sbi_sabc.inference import SABC
from sbi_sabc.models.evidence import FittedModel, LogEvidence
from sbi_sabc.models.measures import require_one_measure
from sbi_sabc.modes import in_plain_modes
from sbi_sabc.notices import ignoring_warnings, warn
from sbi_sabc.posterior import SABCPosterior
from sbi_sabc.problem.settings import positive, whole
from sbi_sabc.runs.emulator_cache import EmulatorCache
from sbi_sabc.runs.run_cache import RunCache
from sbi_sabc.stages.impossible import impossible_values

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_UNCERTAINTY = 0.15  # the standard error of a probability; twice that can reverse a choice


class ModelChoice:
    """What `compare_models` found. Print it for a report.

    Attributes:
        probabilities: Each model's posterior probability, by name.
        table: For each model its prior and posterior probability, its log evidence, and its log
            Bayes factor against the one of highest evidence; each with a standard error. A model
            that cannot give the observation has the log evidence −∞.
        posteriors: Each model's posterior, with the observation as its default.
        warnings: The reasons to distrust the choice, the gravest first.
    """

    def __init__(
        self,
        models: list[FittedModel],
        posteriors: dict[str, SABCPosterior],
        priors: torch.Tensor,
        notes: list[str],
    ) -> None:
        self._models, self.posteriors = models, posteriors
        self._impossible = _impossible_under(models)
        found = _log_evidences(models, self._impossible)
        values, errors = priors.new_tensor([[e.value, e.error] for e in found]).T
        best = int(values.argmax())
        # The errors of the probabilities come from perturbing the log evidences by theirs.
        generator = torch.Generator().manual_seed(0)
        noise = values.new_empty(4_000, len(found)).normal_(generator=generator)
        has_error = (torch.arange(len(found), device="cpu") != best) & values.isfinite()
        columns = {
            "prior": priors,
            "probability": (values + priors.log()).softmax(0),
            "probability_error": (values + errors * noise + priors.log()).softmax(1).std(0),
            "log_evidence": values,
            "log_evidence_error": errors,
            "log_bayes_factor": values - values[best],
            "log_bayes_factor_error": errors.hypot(errors[best]) * has_error,
        }
        self.table = pd.DataFrame({k: v.numpy() for k, v in columns.items()}, list(posteriors))
        self.probabilities: pd.Series = self.table["probability"]
        self.warnings = [*self._doubts(), *self._impossible.values(), *notes]

    @property
    def log_bayes_factors(self) -> pd.Series:
        """Each model's log Bayes factor against the one of highest evidence, by name."""
        return self.table["log_bayes_factor"]

    def _doubts(self) -> list[str]:
        """Return the reasons to distrust the probabilities of the models that are possible."""
        results = {m.name: m.result for m in self._models if m.name not in self._impossible}
        misfits = [name for name, r in results.items() if r.misfit.names or r.left_out]
        if len(misfits) == len(results):
            return [
                "No model fits the observation, so the probabilities only rank wrong models, by "
                "emulators that extrapolate. See each posterior's result()."
            ]
        # A model that is out of the running may well not fit.
        found = [
            f"The model {name!r}: {result.verdict}"
            for name, result in results.items()
            if not result._verdict.is_sound and self.probabilities[name] > 0.01
        ]
        if (error := self.table["probability_error"].max()) > _MOST_UNCERTAINTY:
            found.append(f"The probabilities are uncertain by {error:.2f}. Simulate more.")
        return found

    def __repr__(self) -> str:
        best = self.probabilities.idxmax()
        choice = (
            f"{best!r} is the likeliest model, with probability {self.probabilities[best]:.2f}."
        )
        lines = [*self.warnings, choice, "", self.table.to_string(float_format="{:.3f}".format)]
        return "\n".join(lines)

    @in_plain_modes
    def confusion(self, num_data_sets: int = 100) -> pd.DataFrame:
        """Return how often data from the prior of each model (row) favour each model (column).

        The models count as equally likely. This costs no simulation, but trains an emulator on each
        model's prior draws, and its evidences are rougher than those of the observation.
        """
        count = whole("num_data_sets", num_data_sets, 1)
        generator = torch.Generator().manual_seed(0)
        trained = [(model, *model.from_prior()) for model in self._models]
        shares = []
        for source, own_emulator, rows in trained:
            data = source.data_sets(own_emulator, rows, count, generator)
            evidences = [
                model.rough_evidences(emulator, data, generator) for model, emulator, _ in trained
            ]
            chosen = torch.stack(evidences).nan_to_num(-math.inf).argmax(0)
            shares.append((chosen.bincount(minlength=len(trained)) / len(chosen)).tolist())
        names = self.table.index
        return pd.DataFrame(shares, names.rename("true"), names.rename("chosen"))

    def plot(self) -> "Figure":
        """Return a bar chart of the probabilities, with two standard errors and the prior ones."""
        from sbi_sabc.diagnostics import plots

        return plots.probabilities(self.table)


@in_plain_modes
def compare_models(
    models: Mapping[str, SABC | SABCPosterior],
    x: Any,
    prior_probabilities: Mapping[str, float] | None = None,
    *,
    conditions: Any = None,
) -> ModelChoice:
    """Return the posterior probability of each model, given the observation.

    Each model's evidence is the marginal likelihood of the raw data. A model that cannot give the
    observation, as a Poisson law cannot give 3.5, has probability zero.

    Args:
        models: The models by name. Each has its own parameters, and a simulator or appended
            simulations. All must give data of one shape.
        x: The observation, or its iid trials.
        prior_probabilities: By name, and equal by default. They need not sum to one.
        conditions: A row for each trial, if the models take conditions.

    Returns:
        A `ModelChoice`, with the probabilities, the Bayes factors and each model's posterior.

    Raises:
        ValueError: If no model can give the observation, or if a value is discrete under one model
            and continuous under another.

    Example:
        >>> import torch
        >>> from torch.distributions import Normal
        >>> from sbi_sabc import SABC, compare_models
        >>> def model(sd):
        ...     return SABC(
        ...         Normal(torch.zeros(1), 1.0),
        ...         simulator=lambda theta: Normal(theta.expand(-1, 4), sd),
        ...         num_simulations=2_000,
        ...         seed=0,
        ...         show_progress_bars=False,
        ...     )
        >>> x_o = torch.tensor([0.9, 0.2, 1.1, 0.6])
        >>> choice = compare_models({"precise": model(0.5), "rough": model(2.0)}, x_o)
        >>> choice.probabilities.idxmax()
        'precise'
    """
    if not isinstance(models, Mapping) or len(models) < 2:
        raise ValueError("models must be a dictionary of at least two SABC objects, by name.")
    given = dict.fromkeys(models, 1.0) if prior_probabilities is None else dict(prior_probabilities)
    if set(given) != set(models):
        raise ValueError(f"prior_probabilities must have the names {list(models)}, and no others.")
    weights = [positive(f"The prior probability of {name!r}", given[name]) for name in models]
    priors = torch.tensor(weights, dtype=torch.float64, device="cpu") / sum(weights)
    posteriors, notes = {}, []
    for name, model in models.items():
        if not isinstance(model, SABC | SABCPosterior):
            raise TypeError(
                f"The model {name!r} must be an SABC object, not {type(model).__name__}."
            )
        posteriors[name], is_changed = _on_raw_data(model)
        posteriors[name].set_default_x(x, conditions)
        if is_changed:
            notes.append(
                f"The model {name!r} was run on the raw data with the default method: statistics "
                "that suffice within each model need not suffice between them."
            )
    with ignoring_warnings():
        fitted = [FittedModel(name, p._runs.setup, p.result()) for name, p in posteriors.items()]
    choice = ModelChoice(fitted, posteriors, priors, notes)
    for message in choice.warnings:
        warn(message)
    return choice


def _on_raw_data(model: SABC | SABCPosterior) -> tuple[SABCPosterior, bool]:
    """Return a new posterior that learns from the raw data, and whether its settings changed."""
    given = model.build_posterior() if isinstance(model, SABC) else model
    setup, shows_progress = given._runs.setup, given._shows_progress
    settings = setup.settings
    sees_raw_data = not (callable(settings.statistics) or settings.distance)
    if settings.refine and settings.adjust and sees_raw_data:
        return SABCPosterior(given._runs.without_reuse(), shows_progress), False
    plain = replace(
        settings,
        statistics="auto",
        distance=None,
        refine=True,
        adjust=True,
        checkpoint=None,
        statistic_names=None,
    )
    setup = replace(setup, settings=plain, network=None)
    runs = RunCache(setup) if setup.simulator else EmulatorCache(setup, shows_progress)
    return SABCPosterior(runs, shows_progress), True


def _impossible_under(models: list[FittedModel]) -> dict[str, str]:
    """Return a message, by name, for each model that cannot give the observation."""
    found = {}
    for model in models:
        if cause := impossible_values(model._problem, model._state.table, model._observed):
            found[model.name] = f"The model {model.name!r} is ruled out. {cause}"
    if len(found) == len(models):
        raise ValueError(
            f"{' '.join(found.values())} So no model is left. Mend the observation, with NaN for a "
            "value that is missing, or add a model that can give it."
        )
    return found


def _log_evidences(models: list[FittedModel], impossible: Mapping[str, str]) -> list[LogEvidence]:
    """Return each model's log evidence, which is −∞ for those named in `impossible`."""
    possible = [model for model in models if model.name not in impossible]
    found = {model.name: model.evidence() for model in possible}
    require_one_measure(possible, list(found.values()))
    return [found.get(model.name, LogEvidence(-math.inf, 0.0)) for model in models]
