"""Tests that a prior's draws fill its space and follow its density."""

from collections.abc import Callable

import torch
from scipy.stats import ks_2samp
from torch import Tensor

from sbi_sabc.notices import warn

_FLAT = 1e-5  # a direction this much narrower than the widest has only rounding in it
_STEPS = 16
_FALSE_ALARMS = 1e-6


def refuse_constraint(free: Tensor) -> None:
    """Raise a ValueError if the draws (n, f) of the continuous coordinates lie in a plane."""
    if not 1 < free.shape[1] < len(free) / 2:
        return
    centred = free.double() - free.double().mean(0)
    centred = centred / centred.abs().median(0).values.clamp_min(1e-300)
    rows = centred / centred.norm(dim=1, keepdim=True).clamp_min(1)  # so that no heavy tail decides
    _, widths, axes = torch.linalg.svd(rows, full_matrices=False)
    if widths[-1] < _FLAT * widths[0]:
        bound = (axes[-1].abs() > 0.01).nonzero()[:, 0].tolist()
        raise ValueError(
            f"The prior's draws obey a linear constraint among the parameters {bound}, as a fixed "
            "sum is. Leave one of them out of the prior, and work it out in the simulator."
        )


def warn_of_disagreement(free: Tensor, log_prob: Callable[[Tensor], Tensor]) -> None:
    """Warn if the prior's draws `free` (n, f) do not follow its density `log_prob`.

    If they do, Metropolis steps under that density leave their distribution as it is. So some draws
    are moved and then compared with others that were not. A third group, the reference, gives the
    directions of the steps and the scales.
    """
    generator = torch.Generator().manual_seed(0)
    reference, moved, still = free.chunk(4)[0], *free[len(free) // 4 :].chunk(2)
    density = log_prob(moved)
    for step in range(_STEPS):
        pairs = torch.randint(len(reference), (2, len(moved)), generator=generator, device="cpu")
        direction = reference[pairs[0]] - reference[pairs[1]]
        new = moved + direction / 2 ** (step % 3) / free.shape[1] ** 0.5
        gain = (new_density := log_prob(new)) - density
        accepted = gain > torch.empty_like(gain).uniform_(generator=generator).log()
        moved, density = new.where(accepted[:, None], moved), new_density.where(accepted, density)
    centre = reference.median(0).values
    scale = (reference - centre).abs().mean(0).clamp_min(1e-30)

    def features(rows: Tensor) -> Tensor:
        """Return each coordinate, its size, and the distance to the nearest reference draw.

        That distance grows if the steps leave a curved constraint.
        """
        z = ((rows - centre) / scale).double()
        nearest = torch.cdist(z, ((reference - centre) / scale).double()).amin(1, keepdim=True)
        return torch.cat([z, z.abs(), nearest], 1)

    p = ks_2samp(features(moved).numpy(), features(still).numpy(), method="asymp").pvalue
    if p.min() * len(p) < _FALSE_ALARMS:
        warn(
            "The prior's log_prob and its draws disagree, or the draws obey a constraint that "
            "log_prob does not show. The posterior follows log_prob, so mend that or sample."
        )
