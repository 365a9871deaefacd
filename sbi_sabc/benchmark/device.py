"""Every kind of run on a device, against a known posterior and beside the CPU."""

import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from torch import Tensor
from torch.distributions import Normal

from sbi_sabc.comparison.side_by_side import compare
from sbi_sabc.inference import SABC
from sbi_sabc.notices import ignoring_warnings
from sbi_sabc.problem.settings import checked_device
from sbi_sabc.simulation.seeding import seeded
from sbi_sabc.statistics.learners import VariationalInfomax
from sbi_sabc.tasks.task import box

_NOISE, _DRAWS = 0.1, 2_000
# In posterior sds. They are wide enough for the paper's algorithm, which is not exact.
_MOST_SHIFT, _SD_RATIOS = 0.5, (0.7, 1.4)
_PRIOR, _X_O = box([-2.0, -2.0], [2.0, 2.0]), [0.0, 0.0]


def _simulator(theta: Tensor) -> Tensor:
    return theta + _NOISE * torch.randn_like(theta)


def _default(device: str, budget: int, **options: Any) -> Tensor:
    options |= {"num_simulations": budget, "seed": 0, "show_progress_bars": False}
    return SABC(_PRIOR, simulator=_simulator, device=device, **options).sample((_DRAWS,), _X_O)


def _paper(device: str, budget: int) -> Tensor:
    return _default(device, 50 * budget, refine=False, statistics="identity")


def _learned(device: str, budget: int) -> Tensor:
    return _default(device, budget, statistics=VariationalInfomax())


def _appended(device: str, budget: int) -> Tensor:
    inference = SABC(_PRIOR, device=device, seed=0, show_progress_bars=False)
    with seeded(0):
        theta = _PRIOR.sample((budget,)).to(device)
        posterior = inference.append_simulations(theta, _simulator(theta)).build_posterior()
        return posterior.sample_batched((_DRAWS,), theta.new_zeros(2, 2))[:, 0]


def _remembering(device: str, budget: int) -> Tensor:
    """Conditions call for the autoregressive emulator. Four trials halve the noise."""

    def simulator(theta: Tensor, shift: Tensor) -> Tensor:
        noise = 2 * _NOISE * torch.randn(len(theta), 4, device=theta.device)
        return torch.cat([theta + noise[:, :2] + shift[:, None], noise[:, 2:]], 1)

    inference = SABC(
        _PRIOR,
        simulator=simulator,
        num_simulations=budget,
        device=device,
        seed=0,
        show_progress_bars=False,
    )
    x = torch.tensor([[0.1, -0.1, 0.2, 0.0], [-0.1, 0.1, -0.2, 0.1]] * 2)
    shifts = torch.tensor([0.0, 0.1, 0.2, 0.3])
    x[:, :2] += shifts[:, None]
    return inference.sample((_DRAWS,), x, conditions=shifts)


def _known_noise(device: str, budget: int) -> Tensor:
    options: dict[str, Any] = {
        "num_simulations": 15 * budget,
        "seed": 0,
        "show_progress_bars": False,
    }
    inference = SABC(
        _PRIOR, simulator=lambda theta: Normal(theta, _NOISE), device=device, **options
    )
    return inference.sample((_DRAWS,), _X_O)


@ignoring_warnings()
def _robust(device: str, budget: int) -> Tensor:
    options: dict[str, Any] = {"num_simulations": budget, "seed": 0, "show_progress_bars": False}
    inference = SABC(
        _PRIOR, simulator=lambda theta: _simulator(theta[:, [0, 1, 1]]), device=device, **options
    )
    posterior = inference.build_posterior().set_default_x([*_X_O, 50.0])
    if posterior.result().energies.mean(0).argmax() != 2:
        raise RuntimeError("The wild value does not trail in energy.")
    return posterior.sample((_DRAWS,))


def _resumed(device: str, budget: int) -> Tensor:
    with tempfile.TemporaryDirectory() as folder:
        _default(device, budget // 2, checkpoint=Path(folder, "run.sabc"))
        return _default(device, budget, checkpoint=Path(folder, "run.sabc"))


def _compared(device: str, budget: int) -> Tensor:
    options: dict[str, Any] = {"num_samples": _DRAWS, "show_progress_bars": False}
    found = compare(_PRIOR, _simulator, _X_O, budget, methods="sabc", device=device, **options)
    if not found.samples:
        raise RuntimeError(found.table["status"][0])
    return found.samples["sabc", 0]


RUNS: dict[str, Callable[[str, int], Tensor]] = {
    "default": _default,
    "paper": _paper,
    "learned": _learned,
    "appended": _appended,
    "autoregressive": _remembering,
    "known_noise": _known_noise,
    "robust": _robust,
    "resumed": _resumed,
    "compared": _compared,
}


def on_device(run: str, device: str, budget: int) -> dict[str, Any]:
    began = time.perf_counter()
    draws = RUNS[run](device, budget).cpu() / _NOISE
    seconds, shift, sd = time.perf_counter() - began, draws.mean(0).abs().max(), draws.std(0).mean()
    is_right = bool(shift < _MOST_SHIFT and _SD_RATIOS[0] < sd < _SD_RATIOS[1])
    return {"right": is_right, "shift": float(shift), "sd_ratio": float(sd), "seconds": seconds}


def beside_cpu(device: str, runs: Sequence[str], budget: int) -> pd.DataFrame:
    device, rows = checked_device(device), []
    _paper(device, 200)  # a device's start is not timed
    for run in runs:
        row = {"run": run} | on_device(run, device, budget)
        rows.append(row | {"speed_up": on_device(run, "cpu", budget)["seconds"] / row["seconds"]})
    return pd.DataFrame(rows)
