"""Making sense of the arguments that scripts pass, those meant for neural methods included."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from sbi_sabc.notices import warn
from sbi_sabc.priors.prior import Prior
from sbi_sabc.problem.settings import Settings, one_of
from sbi_sabc.statistics.distances import SAMPLE_DISTANCES
from sbi_sabc.statistics.embeddings import find_embedding, fixed_statistics
from sbi_sabc.statistics.learners import Learner, VariationalInfomax

_NEURAL = {
    "SABC": "density_estimator vf_estimator score_estimator sde_type logging_level summary_writer "
    "tracker num_components",
    "append_simulations": "data_device",
    "train": "num_atoms calibration_kernel force_first_round_loss use_combined_loss "
    "dataloader_kwargs ema_loss_decay validation_times validation_times_nugget final_round "
    "component_perturbation",
    "build_posterior": "sample_with mcmc_method vi_method direct_sampling_parameters "
    "mcmc_parameters vi_parameters rejection_sampling_parameters importance_sampling_parameters "
    "vectorfield_sampling_parameters posterior_parameters",
    "sample": "max_sampling_batch_size reject_outside_prior max_sampling_time "
    "return_partial_on_timeout predictor corrector predictor_params corrector_params steps ts "
    "iid_method iid_params guidance_method guidance_params sample_with",
    "log_prob": "leakage_correction_params ode_kwargs",
}


def ignore(function: str, given: dict[str, Any], noticed: set[str]) -> None:
    """Refuse unknown arguments, and name in one notice the neural ones not yet `noticed`."""
    for name in given:
        if name not in _NEURAL[function].split():
            raise TypeError(f"{function}() got an unexpected keyword argument {name!r}.")
    for name in ("guidance_method", "guidance_params", "calibration_kernel"):
        if given.get(name) is not None:
            raise ValueError(
                f"{name} would change the posterior, and SABC cannot honour it. Leave it out; for "
                "another prior, pass prior= to build_posterior."
            )
    new = [name for name, value in given.items() if value is not None and name not in noticed]
    noticed.update(new)
    if new:
        warn(f"SABC trains no density estimator, and ignores {', '.join(new)}.")


def choose_statistics(choice: Any, neural: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Return the statistics to use, and the neural arguments that remain to be ignored.

    If the script's density estimator has an embedding net, that becomes the learner's network.
    """
    if isinstance(choice, type):
        raise TypeError(f"statistics needs an instance: write {choice.__name__}().")
    if isinstance(choice, str):
        one_of("As a name, statistics", choice, ("auto", "identity"))
    elif not isinstance(choice, Learner):
        choice = fixed_statistics(choice)
    for name in ("density_estimator", "vf_estimator", "score_estimator"):
        if (embedding := find_embedding(neural.get(name))) is None:
            continue
        learner = VariationalInfomax() if choice == "auto" else choice
        if not isinstance(learner, Learner) or learner.network not in (None, embedding):
            raise ValueError(
                f"Both statistics= and the embedding net in {name}= say how to summarise the data. "
                "Remove one of them."
            )
        choice, neural = replace(learner, network=embedding), neural | {name: None}
    return choice, neural


def choose_distance(distance: Any) -> Callable | None:
    """Return the distance as a function, or None for the default."""
    if distance is None or callable(distance):
        return distance
    return SAMPLE_DISTANCES[one_of("Unless a function, distance", distance, SAMPLE_DISTANCES)]


def choose_names(names: Sequence[str] | None, prior: Prior) -> list[str]:
    """Return the parameters' names: those given, those of the prior, or numbered ones."""
    d = prior.space.num_parameters
    if names is None:
        names = getattr(prior.source, "parameter_names", [f"theta[{i}]" for i in range(d)])
    if isinstance(names, str) or not len(names) == len(set(names)) == d:
        raise ValueError(f"parameter_names must be {d} different names, not {names!r}.")
    return [str(name) for name in names]


def refuse_without_simulator(adjust: bool, distance: Any, checkpoint: Any, precision: Any) -> None:
    """Raise if an option was given that only a run with a simulator can honour."""
    asked = {"adjust=False": not adjust, "precision=": precision is not None}
    asked |= {"distance=": distance is not None, "checkpoint=": checkpoint is not None}
    for option in (option for option, is_asked in asked.items() if is_asked):
        raise ValueError(
            f"{option} needs new simulations for each observation. Give simulator=, or leave "
            f"{option} out to learn from appended simulations alone."
        )


def refuse_to_ask(prior: Prior | None, has_simulator: bool, settings: Settings) -> None:
    """Raise if a trainer with these parts cannot hand out jobs."""
    if prior is None:
        raise ValueError("ask draws its first jobs from the prior. Give one to SABC.")
    if has_simulator:
        raise ValueError(
            "This SABC runs its simulator itself. Leave out simulator= to use ask and tell."
        )
    if not settings.refine:
        raise ValueError(
            "The paper's algorithm waits for every half of a sweep, so it needs simulator=. Leave "
            "out refine=False to use ask and tell."
        )


def replacements(prior: Any, simulator: Any, statistics: Any, distance: Any) -> dict[str, Any]:
    """Return the checked objects that a user passed to `load` in the place of saved ones."""
    return {
        "prior": prior,
        "simulator": simulator,
        "statistics": None if statistics is None else choose_statistics(statistics, {})[0],
        "distance": choose_distance(distance),
    }
