"""`compare_models`, and what it returns."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch

from sbi_sabc.inference import SABC
from sbi_sabc.models.evidence import FittedModel, LogEvidence
from sbi_sabc.modes import in_plain_modes
from sbi_sabc.notices import ignoring_warnings, warn
from sbi_sabc.posterior import SABCPosterior
from sbi_sabc.problem.settings import positive, whole
from sbi_sabc.runs.emulator_cache import EmulatorCache
from sbi_sabc.runs.run_cache import RunCache

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_UNCERTAINTY = 0.15  # of a probability: two of these would turn a choice round


class ModelChoice:
    """What `compare_models` found. Print it for a report.

    Attributes:
        probabilities: Each model's posterior probability, by name.
        table: For each model its prior and posterior probability, its log evidence, and its log
            Bayes factor against the one of highest evidence; each with a standard error.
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
        found = [model.evidence() for model in models]
        _require_one_measure(models, found)
        values, errors = priors.new_tensor([[e.value, e.error] for e in found]).T
        best = int(values.argmax())
        noise = values.new_empty(4_000, len(found)).normal_(
            generator=torch.Generator().manual_seed(0)
        )
        is_other = torch.arange(len(found), device="cpu") != best
        columns = {
            "prior": priors,
            "probability": (values + priors.log()).softmax(0),
            "probability_error": (values + errors * noise + priors.log()).softmax(1).std(0),
            "log_evidence": values,
            "log_evidence_error": errors,
            "log_bayes_factor": values - values[best],
            "log_bayes_factor_error": errors.hypot(errors[best]) * is_other,
        }
        self.table = pd.DataFrame({k: v.numpy() for k, v in columns.items()}, list(posteriors))
        self.probabilities: pd.Series = self.table["probability"]
        self.warnings = [*self._doubts(), *notes]

    @property
    def log_bayes_factors(self) -> pd.Series:
        """Against the model of highest evidence."""
        return self.table["log_bayes_factor"]

    def _doubts(self) -> list[str]:
        results = {model.name: model.result for model in self._models}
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
        """How often data from the prior of each model (row) favour each model (column).

        The models count as equally likely. This costs no simulation, but trains an emulator on each
        model's prior draws, and its evidences are rougher than those of the observation.
        """
        count, generator = (
            whole("num_data_sets", num_data_sets, 1),
            torch.Generator().manual_seed(0),
        )
        fits, shares = [model.from_prior() for model in self._models], []
        for source, fit in zip(self._models, fits, strict=True):
            data = source.data_sets(*fit, count, generator)
            each = [
                m.rough_evidences(f[0], data, generator)
                for m, f in zip(self._models, fits, strict=True)
            ]
            chosen = torch.stack(each).nan_to_num(-math.inf).argmax(0)
            shares.append((chosen.bincount(minlength=len(fits)) / len(chosen)).tolist())
        names = self.table.index
        return pd.DataFrame(shares, names.rename("true"), names.rename("chosen"))

    def plot(self) -> "Figure":
        """The probabilities with two standard errors, and the prior ones."""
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
    """The posterior probability of each model, from the marginal likelihood of the raw data.

    Args:
        models: By name; each with a simulator or appended simulations, and parameters of its own.
        x: The observation, or its iid trials.
        prior_probabilities: By name; equal by default. They need not sum to one.
        conditions: A row for each trial, if the models take them.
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
    """A posterior of its own, and whether that took other settings."""
    given = model.build_posterior() if isinstance(model, SABC) else model
    setup, shows = given._runs.setup, given._shows_progress
    settings = setup.settings
    if (
        settings.refine
        and settings.adjust
        and not (callable(settings.statistics) or settings.distance)
    ):
        return SABCPosterior(given._runs, shows), False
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
    return SABCPosterior(
        RunCache(setup) if setup.simulator else EmulatorCache(setup, shows), shows
    ), True


def _require_one_measure(models: list[FittedModel], found: list[LogEvidence]) -> None:
    """A mass and a density cannot be compared. Models may order their columns differently."""
    counts = {
        m.name: int(e.is_mass.sum())
        for m, e in zip(models, found, strict=True)
        if e.is_mass is not None
    }
    if len(set(counts.values())) > 1:
        raise ValueError(
            "The models do not agree on which values of x are discrete (so many are: "
            f"{counts}), and a mass cannot be compared with a density. Round the output of every "
            "simulator as the data were rounded."
        )
