"""sbi's own methods, with the architectures of Albert et al."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from sbi import inference as sbi_methods
from sbi import neural_nets as nets
from sbi.inference.posteriors.posterior_parameters import MCMCPosteriorParameters
from torch import Tensor

from sbi_sabc.priors.prior import Prior

Simulate = Callable[[Tensor], Tensor]
NEURAL = ("npe", "bnre", "fmpe", "npse", "snle")
_SPLINE_DATA = 16  # MCMC on a spline flow of more numbers than this takes hours


@dataclass(frozen=True)
class Preset:
    """The settings of the methods that have no defaults of ours."""

    learning_rate: float = 1e-3
    batch_size: int = 256
    max_epochs: int = 2000
    rounds: int = 1  # of NPE and SNLE; sbi's other methods are not sequential
    flow: str = "nsf"
    flow_layers: int = 5
    linear_embedding: bool = False
    chains: int = 200  # of the MCMC for SNLE and BNRE
    warmup_steps: int = 100
    num_particles: int | None = None  # of SMC-ABC and the paper's SABC
    epsilon_decay: float = 0.5
    neural_simulations: int | None = None
    abc_simulations: int | None = None


PRESETS = {
    "default": Preset(),
    "paper": Preset(
        learning_rate=1e-4,
        num_particles=10_000,
        epsilon_decay=0.9,
        neural_simulations=250_000,
        abc_simulations=50_000_000,
    ),
    "paper_dynamo": Preset(
        learning_rate=1e-4,
        rounds=10,
        flow="maf",
        flow_layers=10,
        linear_embedding=True,
        num_particles=10_000,
        epsilon_decay=0.9,
        neural_simulations=200_000,
        abc_simulations=50_000_000,
    ),
}


class NoTracker:
    """Takes the place of TensorBoard, which would write into the working directory."""

    log_dir = None

    def _ignore(self, *args: Any, **kwargs: Any) -> None:
        return None

    log_metric = log_metrics = log_params = add_figure = flush = _ignore


def _features(x: Tensor, x_o: Tensor) -> Simulate:
    """Flat data, with the logarithm of positive and skewed columns, as a careful user would.

    Z-scoring alone leaves a spectrum that spans decades unusable, which would be unfair.
    """
    x = x.reshape(len(x), -1).float()
    x = x[x.isfinite().all(1)]
    skewed = (x > 0).all(0) & (x_o.flatten() > 0) & (x.mean(0) > 1.5 * x.median(0).values)

    def features(data: Tensor) -> Tensor:
        data = data.reshape(-1, len(skewed)).float()
        return data.clamp_min(1e-30).log().where(skewed, data)

    return features


def _trainer(method: str, prior: Any, size: int, preset: Preset, device: str) -> Any:
    flow: dict[str, Any] = {"hidden_features": 64, "num_transforms": preset.flow_layers}
    field: dict[str, Any] = {"hidden_features": 64, "num_layers": 5, "t_embedding_dim": 32}
    quiet: dict[str, Any] = {"tracker": NoTracker(), "show_progress_bars": False, "device": device}
    if method == "npe":
        if preset.linear_embedding:
            flow["embedding_net"] = torch.nn.Linear(size, size)
        return sbi_methods.NPE_C(prior, nets.posterior_nn(preset.flow, **flow), **quiet)
    if method == "snle":
        kind = preset.flow if size <= _SPLINE_DATA else "maf"
        return sbi_methods.NLE_A(prior, nets.likelihood_nn(kind, **flow), **quiet)
    if method == "bnre":
        classifier = nets.classifier_nn("resnet", hidden_features=64, num_blocks=5)
        return sbi_methods.BNRE(prior, classifier, **quiet)
    if method == "fmpe":
        return sbi_methods.FMPE(prior, nets.posterior_flow_nn("mlp", **field), **quiet)
    score = nets.posterior_score_nn("mlp", sde_type="vp", **field)
    return sbi_methods.NPSE(prior, score, sde_type="vp", **quiet)


def neural(
    method: str,
    prior: Any,
    simulate: Simulate,
    x_o: Tensor,
    budget: int,
    preset: Preset,
    n: int,
    device: str = "cpu",
) -> Tensor:
    """Train until the validation loss stops falling, and draw `n` posterior samples."""
    rounds = preset.rounds if method in ("npe", "snle") else 1
    own_prior = prior if device == "cpu" else Prior(prior).for_sbi(device)
    trainer = _trainer(method, own_prior, x_o.numel(), preset, device)
    chains = MCMCPosteriorParameters(
        method="slice_np_vectorized",
        num_chains=preset.chains,
        warmup_steps=preset.warmup_steps,
        thin=2,
        init_strategy_parameters={
            "num_candidate_samples": 10_000 if x_o.numel() <= _SPLINE_DATA else 1_000
        },
    )
    sampler = {"posterior_parameters": chains} if method in ("snle", "bnre") else {}
    theta, posterior = prior.sample((budget // rounds,)), None
    for remaining in reversed(range(rounds)):
        theta = theta.cpu()
        x = simulate(theta)
        if posterior is None:
            features = _features(x, x_o)
        x = features(x)
        valid = x.isfinite().all(1)
        origin = {"proposal": posterior} if method == "npe" else {}
        trainer.append_simulations(theta[valid].float(), x[valid], **origin).train(
            training_batch_size=preset.batch_size,
            learning_rate=preset.learning_rate,
            max_num_epochs=preset.max_epochs,
        )
        posterior = trainer.build_posterior(**sampler).set_default_x(features(x_o))
        theta = posterior.sample((budget // rounds if remaining else n,), show_progress_bars=False)
    return theta


def smc_abc(
    prior: Any, simulate: Simulate, x_o: Tensor, budget: int, preset: Preset, n: int
) -> Tensor:
    """SMC-ABC with the Euclidean distance. A kernel density turns its particles into `n` draws."""
    pilot = min(100, budget // 10)
    features = _features(simulate(prior.sample((pilot,))), x_o)
    particles = preset.num_particles or max(50, round(budget**0.5))
    sampler = sbi_methods.SMCABC(
        lambda theta: features(simulate(theta)).nan_to_num(1e15, 1e15, -1e15),
        prior,
        simulation_batch_size=10_000,
        show_progress_bars=False,
    )
    density = sampler(
        features(x_o),
        num_particles=particles,
        num_initial_pop=min(5 * particles, budget // 2),
        num_simulations=budget - pilot,
        epsilon_decay=preset.epsilon_decay,
        distance_based_decay=True,
        ess_min=0.2,
        kde=True,
    )
    return density.sample(n)
