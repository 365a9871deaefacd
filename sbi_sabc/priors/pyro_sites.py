"""Running a Pyro model once, and reading its sites with the meaning that Pyro gives them.

A site is a message of Pyro's trace. This module imports Pyro, so it is itself imported lazily.
"""

from collections.abc import Callable
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.distributions import MaskedDistribution, Unit
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.distributions import Independent

from sbi_sabc.simulation.laws import log_density, validation_off
from sbi_sabc.simulation.noise import is_point_mass

Site = dict[str, Any]


class _GivenValues(Messenger):
    """Sets the sites that are `given`, and lets the others draw whatever their `obs=` was."""

    def __init__(self, given: dict[str, Tensor]) -> None:
        super().__init__()
        self._given = given

    def _pyro_sample(self, site: Any) -> None:
        if site["infer"].get("_deterministic"):  # its `obs=` is the computed value
            return
        if not poutine.util.site_is_subsample(site):
            site["value"] = self._given.get(site["name"])
            site["is_observed"], site["done"] = site["value"] is not None, False


def run(model: Callable[[], Any], given: dict[str, Tensor]) -> dict[str, Site]:
    """Call the model with the `given` values, and return its sample sites by name.

    Raises:
        ValueError: For a site that only changes the density, which a simulator cannot follow.
    """
    # On its way out, Pyro's switch overwrites torch's default. The outer one restores that.
    with validation_off(), pyro.validation_enabled(False), torch.no_grad():
        nodes = poutine.trace(_GivenValues(given)(model)).get_trace().nodes
    sites: dict[str, Any] = {
        name: site
        for name, site in nodes.items()
        if site["type"] == "sample" and not poutine.util.site_is_subsample(site)
    }
    for name, site in sites.items():
        if isinstance(site["fn"], Unit):
            raise ValueError(
                f"The site {name!r} is a pyro.factor, which changes the density but not the draws. "
                "SABC learns from draws, so write it as a pyro.sample statement, or remove it."
            )
        is_scaled = torch.as_tensor(site["scale"] != 1, device="cpu").any()
        if is_scaled and not is_determined(site):
            raise ValueError(
                f"The site {name!r} is under poutine.scale, or in a plate that subsamples. That "
                "changes the density but not the draws, and SABC learns from draws. Remove the "
                "scale or the subsample."
            )
    return sites


def is_determined(site: Site) -> bool:
    """Return whether the site only records a value, as `pyro.deterministic` and `Delta` do."""
    return is_point_mass(site["fn"])


def split_by_obs_mask(sites: dict[str, Site]) -> list[str]:
    """Return the names of the `pyro.sample` statements that have an `obs_mask`.

    Pyro makes three sites of each: "y_observed" and "y_unobserved" under opposite masks, and a
    deterministic "y" that merges them.
    """
    return [
        name
        for name, site in sites.items()
        if is_determined(site) and {f"{name}_observed", f"{name}_unobserved"} <= sites.keys()
    ]


def unmasked(site: Site) -> Tensor | None:
    """Return which of the site's values no mask hides, in their shape; None if it has no mask."""
    masks = _without_masks(site)[1]
    if not masks:
        return None
    shown = torch.ones_like(site["value"], dtype=torch.bool)
    for mask in masks:
        shown = shown & mask
    return shown


def site_log_density(site: Site, draws: int) -> Tensor:
    """Return the log density (draws,) of the site's value. A masked value counts for nothing."""
    shown = unmasked(site)
    if shown is None:
        return log_density(site["fn"], site["value"]).reshape(draws, -1).sum(1)
    terms = log_density(_without_masks(site)[0], site["value"])
    counts = shown.reshape(*terms.shape, -1).all(-1)
    return terms.where(counts, 0).reshape(draws, -1).sum(1)


def _without_masks(site: Site) -> tuple[Any, list[Tensor]]:
    """Return the law inside any `.mask` and `.to_event`, and the masks, aligned with the value."""
    law = site["fn"]
    if is_determined(site):  # it has no density for a mask to hide
        return law, []
    found = [] if site["mask"] is None else [(site["mask"], law)]
    while isinstance(law, Independent | MaskedDistribution):
        if isinstance(law, MaskedDistribution):
            found.append((law._mask, law))
        law = law.base_dist
    masks = []
    for mask, owner in found:
        mask = torch.as_tensor(mask, device=site["value"].device)
        masks.append(mask.reshape(mask.shape + (1,) * len(owner.event_shape)))
    return law, masks
