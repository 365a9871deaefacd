"""A Pyro model as prior and simulator at once."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import product
from types import MappingProxyType
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from sbi_sabc.priors.factors import declared_blocks
from sbi_sabc.priors.space import Block
from sbi_sabc.simulation.seeding import seeded

Sites = dict[str, dict[str, Any]]  # the sample sites of one call of the model, by name

_TRIAL_CALLS = 8  # from which the model's structure is read
_TRIAL_BATCH = 7  # an odd size, which a plate of the model is unlikely to share


class PyroModel:
    """A Pyro model, split into a prior and a simulator.

    The `observed` sites are the data, and all other sample sites are the parameters. A site that is
    `pyro.deterministic` may be observed, and is never a parameter.

    Values of an observed site that `mask` or `obs_mask` hides are left out of the likelihood, as in
    Pyro; the vector x has zeros in their place. Whatever changes the density but not the draws is
    refused by name: `poutine.scale`, subsampling, `pyro.factor`, and a mask on a parameter.

    Args:
        model: A function with `pyro.sample` statements. Their `obs=` values are ignored.
        observed: The names of the observed sites.
        args: Positional arguments of the model.
        kwargs: Its keyword arguments.

    Attributes:
        prior: The joint distribution of the parameters, flattened to one vector.

    Example:
        >>> import pyro
        >>> import pyro.distributions as dist
        >>> from sbi_sabc import SABC, PyroModel
        >>> def measurements():
        ...     mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        ...     with pyro.plate("repeats", 3):
        ...         pyro.sample("y", dist.Normal(mean, 1.0))
        >>> model = PyroModel(measurements, observed="y")
        >>> inference = SABC(
        ...     model.prior,
        ...     simulator=model.simulator,
        ...     num_simulations=2_000,
        ...     seed=0,
        ...     show_progress_bars=False,
        ... )
        >>> samples = inference.sample((1_000,), x=model.observation({"y": [0.9, 1.7, 1.4]}))
        >>> mean = model.named(samples)["mean"]
        >>> mean.shape
        torch.Size([1000])
        >>> abs(float(mean.mean()) - 1) < 0.15  # the exact posterior is N(1, 0.5²)
        True
    """

    # These are the defaults for a model that was pickled without them.
    _shown: Mapping[str, Tensor] = MappingProxyType({})  # the unmasked values of masked sites
    _site_of: Mapping[str, str] = MappingProxyType({})  # "y_observed" for a "y" with an obs_mask
    _imputed: Sequence[str] = ()  # "y_unobserved" for the same
    _determined: Sequence[str] = ()  # the observed sites that have no noise of their own
    _has_batched_prior = False

    def __init__(
        self,
        model: Callable,
        observed: str | Sequence[str],
        args: Sequence = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> None:
        self._model, self._args, self._kwargs = model, args, kwargs or {}
        with seeded(0):
            calls = [self._run({}) for _ in range(_TRIAL_CALLS)]
            if any(list(sites) != list(calls[0]) for sites in calls):
                raise ValueError("The model must visit the same sites in every call.")
            self._assign_roles(calls[0], [observed] if isinstance(observed, str) else observed)
            for sites in calls:
                self._check_masks(sites)
                self._check_prior_ignores_data(sites)
            # The prior is called far more often than the simulator, and may broadcast where the
            # code for the data does not.
            self._batched = self._broadcasts(self._density_and_data)
            self._has_batched_prior = self._broadcasts(partial(_log_density, self._latent))
        blocks = [b for name in self._latent for b in _site_blocks([s[name] for s in calls])]
        self.prior: Distribution = _Joint(self, blocks)

    def simulator(self, theta: Tensor) -> Tensor:
        """Return the data (n, k) for parameters (n, d): the observed sites, side by side."""
        return self._evaluate(self.named(theta), len(theta), partial(self._values, self._observed))

    def named(self, theta: Tensor) -> dict[str, Tensor]:
        """Return the parameters (..., d) by site, each in the site's own shape."""
        parts = theta.split([self._shapes[name].numel() for name in self._latent], -1)
        return {
            name: part.reshape(theta.shape[:-1] + self._shapes[name]).to(self._dtypes[name])
            for name, part in zip(self._latent, parts, strict=True)
        }

    def observation(self, data: Mapping[str, Any]) -> Tensor:
        """Return the vector x_o (k,), from the observed values by site."""
        names = {site: name for name, site in self._site_of.items()}
        needed = {names.get(site, site): tuple(self._shapes[site]) for site in self._observed}
        values = {name: torch.as_tensor(value) for name, value in data.items()}
        if {name: tuple(value.shape) for name, value in values.items()} != needed:
            raise ValueError(f"Give exactly these sites, in these shapes: {needed}.")
        pairs = zip(self._observed, needed, strict=True)
        return torch.cat([self._hide(site, values[name].flatten()) for site, name in pairs])

    @property
    def _sabc_likelihood(self) -> Callable[[Tensor, Tensor], Tensor] | None:
        """The log likelihood that goes with `simulator`; None if some data have no density."""
        return None if self._determined else self._log_likelihood

    def _log_likelihood(self, theta: Tensor, observed: Tensor) -> Tensor:
        """Return the log likelihood (n,) of the trials `observed` (T, k); NaN if they have gaps."""
        total = theta.new_zeros(len(theta))
        sizes = [self._shapes[name].numel() for name in self._observed]
        for trial in observed.to(theta.device):
            given = self.named(theta)
            for name, values in zip(self._observed, trial.split(sizes), strict=True):
                values = self._hide(name, values)
                if not values.isfinite().all():
                    return torch.full_like(total, math.nan)
                values = values.view(self._shapes[name]).to(self._dtypes[name])
                given[name] = values.expand(len(theta), *values.shape)
            total += self._evaluate(given, len(theta), partial(_log_density, self._observed))
        return total.nan_to_num(-math.inf, -math.inf, -math.inf)

    def _draw_parameters(self, n: int) -> Tensor:
        """Return n draws (n, d) from the prior."""
        read = partial(self._values, self._latent)
        return self._evaluate({}, n, read, self._batched or self._has_batched_prior)

    def _log_prior(self, theta: Tensor) -> Tensor:
        """Return the log density (n,) of the parameters (n, d)."""
        given = self.named(theta)
        # Placeholders keep the observed sites from simulating at parameters that may be invalid.
        for name in (*self._observed, *self._imputed):
            shape, dtype = (len(theta), *self._shapes[name]), self._dtypes[name]
            given[name] = torch.zeros(shape, dtype=dtype, device=theta.device)
        read = partial(_log_density, self._latent)
        return self._evaluate(given, len(theta), read, self._batched or self._has_batched_prior)

    def _assign_roles(self, sites: Sites, observed: Sequence[str]) -> None:
        """Decide which of the sites of one call are data, and which are parameters."""
        from sbi_sabc.priors import pyro_sites

        split = pyro_sites.split_by_obs_mask(sites)
        self._site_of = {name: f"{name}_observed" for name in split if name in observed}
        self._observed = [self._site_of.get(name, name) for name in observed]
        self._imputed = [f"{n}_unobserved" for n in split if f"{n}_observed" in self._observed]
        determined = [name for name, site in sites.items() if pyro_sites.is_determined(site)]
        self._determined = [name for name in self._observed if name in determined]
        others = {*self._observed, *self._imputed, *determined}
        self._latent = [name for name in sites if name not in others]
        if set(self._observed) - set(sites) or not self._latent or not self._observed:
            raise ValueError(f"`observed` must name some, not all, of the sites {list(sites)}.")

        used = {name: sites[name] for name in (*self._latent, *self._observed, *self._imputed)}
        self._shapes = {name: site["value"].shape for name, site in used.items()}
        self._dtypes = {name: site["value"].dtype for name, site in used.items()}
        self._depths = {name: len(site["fn"].batch_shape) for name, site in used.items()}
        masks = {name: pyro_sites.unmasked(sites[name]) for name in self._observed}
        self._shown = {name: mask.flatten() for name, mask in masks.items() if mask is not None}

    def _check_masks(self, sites: Sites) -> None:
        """Refuse a mask on a parameter, and one that differs from call to call."""
        from sbi_sabc.priors import pyro_sites

        for name in (*self._latent, *self._observed):
            if (shown := pyro_sites.unmasked(sites[name])) is None:
                continue
            if name in self._latent and not shown.all():
                raise ValueError(
                    f"The site {name!r} is a parameter under a mask, so Pyro gives it no prior. "
                    "Remove the mask, or name the site in `observed` if it holds data."
                )
            usual = self._shown.get(name, shown.new_ones(1)).to(shown.device)
            if (shown.reshape(-1, len(usual)) != usual).any():
                raise ValueError(
                    f"The mask of the site {name!r} changes from call to call, so there is no one "
                    "set of data to simulate. Use a fixed mask, and choose between laws with "
                    "torch.where or a mixture."
                )

    def _check_prior_ignores_data(self, sites: Sites) -> None:
        """Refuse a parameter whose law changes when only the parameters are held."""
        again = self._run({name: sites[name]["value"] for name in self._latent})
        for name in self._latent:
            before, after = (_log_density([name], call, 1) for call in (sites, again))
            if not torch.allclose(before, after, 1e-4, 1e-4):
                raise ValueError(
                    f"The law of the site {name!r} depends on an observed site, or on randomness "
                    "outside pyro.sample, so the parameters have no prior of their own. Draw it "
                    "with torch and not with pyro.sample, so that it is part of the simulator."
                )

    def _density_and_data(self, sites: Sites, n: int) -> Tensor:
        """Return the joint log density of a call's n draws, beside their data: (n, 1 + k)."""
        random = [name for name in self._shapes if name not in self._determined]
        log_density = _log_density(random, sites, n)
        return torch.cat([log_density[:, None], self._values(self._observed, sites, n)], 1)

    def _broadcasts(self, read: Callable[[Sites, int], Tensor]) -> bool:
        """Return whether `read` finds the same in one call under a plate as in a call per draw."""
        n = _TRIAL_BATCH
        try:
            sites = self._run({}, n)
            given = {k: sites[k]["value"].reshape(n, *shape) for k, shape in self._shapes.items()}
            together = self._evaluate(given, n, read, in_one_call=True)
        except (RuntimeError, ValueError, IndexError, TypeError):
            return False
        apart = self._evaluate(given, n, read, in_one_call=False)
        if together.shape != apart.shape:
            return False
        # The tolerance is relative to each column's size, as data may have any unit.
        return bool(((together - apart).abs() <= 1e-4 * apart.abs().amax(0)).all())

    def _run(self, given: dict[str, Tensor], n: int | None = None) -> Sites:
        """Call the model once, and return its sites. With `n`, the call makes n draws at once."""
        import pyro

        from sbi_sabc.priors import pyro_sites

        model: Any = partial(self._model, *self._args, **self._kwargs)
        given = {name: value for name, value in given.items() if name not in self._determined}
        if n is not None:
            depth = max(self._depths.values())
            model = pyro.plate("_sabc_draws", n, dim=-1 - depth)(model)
            given = {
                name: value.reshape(n, *[1] * (depth - self._depths[name]), *self._shapes[name])
                for name, value in given.items()
            }
        return pyro_sites.run(model, given)

    def _evaluate(
        self,
        given: dict[str, Tensor],
        n: int,
        read: Callable[[Sites, int], Tensor],
        in_one_call: bool | None = None,
    ) -> Tensor:
        """Return what `read` finds (n, ...) in n draws from the model.

        Args:
            given: The values (n, ...) of the sites that are not to be drawn.
            n: The number of draws.
            read: It takes the sites of a call and the number of draws in them.
            in_one_call: Whether to make all draws at once; by default, if the model broadcasts.
        """

        def one_call(values: dict[str, Tensor], draws: int | None) -> Tensor:
            sites = self._run(values, draws)
            self._check_masks(sites)
            return read(sites, draws or 1)

        if self._batched if in_one_call is None else in_one_call:
            return one_call(given, n)
        rows = ({name: value[i] for name, value in given.items()} for i in range(n))
        return torch.cat([one_call(row, None) for row in rows])

    def _values(self, names: list[str], sites: Sites, n: int) -> Tensor:
        """Return the values of these sites side by side, with a row for each of the n draws."""
        return torch.cat([self._hide(k, sites[k]["value"].reshape(n, -1)) for k in names], 1)

    def _hide(self, name: str, values: Tensor) -> Tensor:
        """Return a site's flat values (..., size), with zeros where its mask hides them."""
        if name not in self._shown:
            return values
        return values.where(self._shown[name].to(values.device), 0)


def _log_density(names: list[str], sites: Sites, n: int) -> Tensor:
    """Return the joint log density (n,) of these sites, in a call that made n draws."""
    from sbi_sabc.priors.pyro_sites import site_log_density

    first, *rest = (site_log_density(sites[name], n) for name in names)
    return sum(rest, first)


def _site_blocks(visits: list[dict]) -> list[Block]:
    """Return a site's support, from its visits in several calls.

    A bound that differs between them depends on other sites, and is left to the density.
    """
    shape = visits[0]["value"].shape
    anywhere = [Block("real", 1, [-math.inf], [math.inf])] * shape.numel()
    declared = [declared_blocks(visit["fn"], shape) or anywhere for visit in visits]
    blocks = []
    for first, *rest in zip(*declared, strict=True):
        low = first.low if all(b.low == first.low for b in rest) else [-math.inf]
        high = first.high if all(b.high == first.high for b in rest) else [math.inf]
        blocks.append(Block(first.kind, first.size, low, high))
    return blocks


class _Joint(Distribution):
    """The prior of a `PyroModel`: its parameters as one vector. Stored files name this class."""

    arg_constraints: dict = {}
    support = constraints.real_vector

    def __init__(self, model: PyroModel, blocks: list[Block]) -> None:
        self._model, self.sabc_blocks = model, blocks
        self.parameter_names = [
            name + (str(list(index)) if index else "")
            for name in model._latent
            for index in product(*map(range, model._shapes[name]))
        ]
        super().__init__(event_shape=torch.Size([len(self.parameter_names)]), validate_args=False)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        theta = self._model._draw_parameters(math.prod(sample_shape))
        return (theta if theta.is_floating_point() else theta.float()).reshape(*sample_shape, -1)

    def log_prob(self, value: Tensor) -> Tensor:
        return self._model._log_prior(value.reshape(-1, value.shape[-1])).reshape(value.shape[:-1])
