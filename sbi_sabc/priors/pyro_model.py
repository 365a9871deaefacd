"""A Pyro model as prior and simulator at once."""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from sbi_sabc.priors.factors import declared_blocks, supported
from sbi_sabc.priors.space import Block
from sbi_sabc.simulation.seeding import seeded


class PyroModel:
    """Splits a Pyro model: the `observed` sites are the data, all others the parameters.

    Args:
        model: A function with `pyro.sample` statements. Their `obs=` values are ignored.
        observed: The names of the observed sites.
        args: Positional arguments of the model.
        kwargs: Its keyword arguments.

    Attributes:
        prior: The joint distribution of the other sites, flattened to one vector.
    """

    def __init__(
        self,
        model: Callable,
        observed: str | Sequence[str],
        args: Sequence = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> None:
        self._model, self._args, self._kwargs = model, args, kwargs or {}
        self._observed = [observed] if isinstance(observed, str) else list(observed)
        with seeded(0):
            traces = [self._sites({}) for _ in range(8)]
            self._shapes = {name: site["value"].shape for name, site in traces[0].items()}
            self._latent = [name for name in self._shapes if name not in self._observed]
            if set(self._observed) - set(self._shapes) or not self._latent or not self._observed:
                raise ValueError(
                    f"`observed` must name some, not all, of the sites {list(self._shapes)}."
                )
            if any(list(trace) != list(self._shapes) for trace in traces):
                raise ValueError("The model must visit the same sites in every call.")
            self._dtypes = {name: site["value"].dtype for name, site in traces[0].items()}
            self._depths = {name: len(site["fn"].batch_shape) for name, site in traces[0].items()}
            self._batched = self._broadcasts()
        blocks = [b for name in self._latent for b in _site_blocks([t[name] for t in traces])]
        self.prior: Distribution = _Joint(self, blocks)

    def simulator(self, theta: Tensor) -> Tensor:
        """The observed sites (n, k) for parameters (n, d)."""
        return self._each(self.named(theta), len(theta), self._values(self._observed))

    def _sabc_likelihood(self, theta: Tensor, observed: Tensor) -> Tensor:
        """(n,): the log likelihood of the trials `observed` (T, k); NaN if they have gaps."""
        if not observed.isfinite().all():
            return theta.new_full((len(theta),), math.nan)
        total, sizes = (
            theta.new_zeros(len(theta)),
            [self._shapes[k].numel() for k in self._observed],
        )
        for trial in observed.to(theta.device):
            given = self.named(theta)
            for name, values in zip(self._observed, trial.split(sizes), strict=True):
                values = values.view(self._shapes[name]).to(self._dtypes[name])
                given[name] = values.expand(len(theta), *values.shape)
            total = total + self._each(given, len(theta), self._densities(self._observed))
        return total.nan_to_num(-math.inf, -math.inf, -math.inf)

    def named(self, theta: Tensor) -> dict[str, Tensor]:
        """Parameters (..., d) by site, each in the site's own shape."""
        parts = theta.split([self._shapes[name].numel() for name in self._latent], -1)
        return {
            name: part.reshape(theta.shape[:-1] + self._shapes[name]).to(self._dtypes[name])
            for name, part in zip(self._latent, parts, strict=True)
        }

    def observation(self, data: Mapping[str, Any]) -> Tensor:
        """The vector x_o, from the observed values by site."""
        values = {name: torch.as_tensor(value) for name, value in data.items()}
        needed = {name: tuple(self._shapes[name]) for name in self._observed}
        if {name: tuple(value.shape) for name, value in values.items()} != needed:
            raise ValueError(f"Give exactly these sites, in these shapes: {needed}.")
        return torch.cat([values[name].flatten() for name in self._observed])

    def _sites(self, given: dict[str, Tensor], n: int | None = None) -> dict[str, Any]:
        """The sample sites of one call, which with `n` stands for n draws."""
        import pyro
        from pyro import poutine

        model: Any = poutine.uncondition(self._model)
        if n is not None:
            depth = max(self._depths.values())
            model = pyro.plate("_sabc_draws", n, dim=-1 - depth)(model)
            given = {
                name: value.reshape(n, *[1] * (depth - self._depths[name]), *self._shapes[name])
                for name, value in given.items()
            }
        with pyro.validation_enabled(False), torch.no_grad():
            traced = poutine.trace(poutine.condition(model, data=given))
            nodes = traced.get_trace(*self._args, **self._kwargs).nodes
        return {
            name: site
            for name, site in nodes.items()
            if site["type"] == "sample"
            and not poutine.util.site_is_subsample(site)
            and not ((site["infer"] or {}).get("_deterministic") and name not in self._observed)
        }

    def _each(self, given: dict[str, Tensor], n: int, read: Callable) -> Tensor:
        if self._batched:
            return read(self._sites(given, n), n)
        rows = ({name: value[i] for name, value in given.items()} for i in range(n))
        return torch.cat([read(self._sites(row), 1) for row in rows])

    def _values(self, names: list[str]) -> Callable:
        return lambda sites, n: torch.cat([sites[k]["value"].reshape(n, -1) for k in names], 1)

    def _densities(self, names: list[str]) -> Callable:
        def one(site: dict, n: int) -> Tensor:
            inside = supported(site["fn"], site["value"]).reshape(n, -1).all(1)
            log_prob = site["fn"].log_prob(site["value"]).reshape(n, -1).sum(1)
            return log_prob.where(inside, -math.inf)

        return lambda sites, n: sum(one(sites[name], n) for name in names)

    def _broadcasts(self) -> bool:
        """Whether an outer plate gives the same densities as one call for each draw."""
        self._batched, n = False, 7
        read = self._densities(list(self._shapes))
        try:
            sites = self._sites({}, n)
            given = {k: sites[k]["value"].reshape(n, *shape) for k, shape in self._shapes.items()}
            together = read(self._sites(given, n), n)
        except (RuntimeError, ValueError, IndexError, TypeError):
            return False
        return torch.allclose(together, self._each(given, n, read), 1e-4, 1e-4)


def _site_blocks(visits: list[dict]) -> list[Block]:
    """A site's support. A bound that depends on other sites is left to the density."""
    shape = visits[0]["value"].shape
    anywhere = [Block("real", 1, [-math.inf], [math.inf])] * shape.numel()
    blocks = []
    for first, *rest in zip(
        *(declared_blocks(v["fn"], shape) or anywhere for v in visits), strict=True
    ):
        low = first.low if all(b.low == first.low for b in rest) else [-math.inf]
        high = first.high if all(b.high == first.high for b in rest) else [math.inf]
        blocks.append(Block(first.kind, first.size, low, high))
    return blocks


class _Joint(Distribution):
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
        model = self._model
        theta = model._each({}, math.prod(sample_shape), model._values(model._latent))
        return (theta if theta.is_floating_point() else theta.float()).reshape(*sample_shape, -1)

    def log_prob(self, value: Tensor) -> Tensor:
        model, theta = self._model, value.reshape(-1, value.shape[-1])
        given = model.named(theta)
        # Placeholders keep the observed sites from simulating at parameters that may be invalid.
        for name in model._observed:
            shape, dtype = (len(theta), *model._shapes[name]), model._dtypes[name]
            given[name] = torch.zeros(shape, dtype=dtype, device=theta.device)
        log_prob = model._each(given, len(theta), model._densities(model._latent))
        return log_prob.reshape(value.shape[:-1])
