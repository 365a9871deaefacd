"""Every kind of prior as a list of independent factors with one interface."""

import contextlib
import inspect
import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributions as td
from torch.distributions import constraints

from sbi_sabc.priors.space import Block

_QUIET = {"show_progress_bars": False, "print_rejected_frac": False}


class Factor:
    """An object with `sample` and `log_prob`, seen as a distribution of rows (n, size)."""

    def __init__(self, source: Any) -> None:
        self.source = source
        first = self._draw(2)
        self.is_numpy = not isinstance(first, Tensor)
        first = torch.as_tensor(first, device="cpu" if self.is_numpy else first.device)
        if first.ndim == 0 or len(first) != 2:
            raise ValueError(
                f"prior.sample((2,)) must give 2 rows, but its shape is {tuple(first.shape)}."
            )
        self.shape, self.dtype, self.device = first.shape[1:], first.dtype, first.device
        self.size = self.shape.numel()

    def _draw(self, n: int) -> Any:
        accepted = inspect.signature(self.source.sample).parameters
        with contextlib.redirect_stdout(io.StringIO()):  # RestrictedPrior prints on every call
            return self.source.sample((n,), **{k: v for k, v in _QUIET.items() if k in accepted})

    def _density(self, value: Tensor) -> Any:
        log_prob = self.source.log_prob(value.numpy() if self.is_numpy else value)
        base = _unwrapped(self.source)
        if not isinstance(base, td.Distribution):
            return log_prob
        inside = supported(base, value).reshape(len(value), -1).all(1, keepdim=True)
        return log_prob.reshape(len(value), -1).where(inside, -math.inf)

    def sample(self, n: int) -> Tensor:
        return torch.as_tensor(self._draw(n), device=self.device).detach().reshape(n, -1)

    def log_prob(self, theta: Tensor) -> Tensor:
        """(n,), and −∞ wherever the source gives no finite value or refuses the row."""
        value = theta.to(self.device, self.dtype).reshape(-1, *self.shape)
        try:
            with torch.no_grad(), np.errstate(all="ignore"):
                log_prob = torch.as_tensor(self._density(value), device=theta.device)
        except ValueError:  # argument validation, somewhere inside
            if len(theta) == 1:
                return theta.new_full((1,), -math.inf)
            return torch.cat([self.log_prob(half) for half in theta.chunk(2)])
        log_prob = log_prob.reshape(len(theta), -1).sum(1).to(theta.dtype)
        return log_prob.nan_to_num(-math.inf, -math.inf, -math.inf)

    @property
    def is_standard(self) -> bool:
        """Whether a library made both its sampler and its density, so that they agree."""
        source = self.source
        while isinstance(source, td.Independent):
            source = source.base_dist
        return type(source).__module__.partition(".")[0] in ("torch", "pyro", "sbi", "sbi_sabc")

    def blocks(self) -> list[Block] | None:
        """The support that the source declares, if it does."""
        base = _unwrapped(self.source)
        if hasattr(base, "sabc_blocks"):
            return base.sabc_blocks
        if hasattr(base, "dists"):
            parts = [factor.blocks() for factor in factors(base)]
            return None if None in parts else [block for part in parts for block in part or ()]
        return declared_blocks(base, self.shape) if isinstance(base, td.Distribution) else None

    @property
    def is_uniform(self) -> bool:
        source = self.source
        while isinstance(source, td.Independent):
            source = source.base_dist
        plain = td.Independent.log_prob, td.Uniform.log_prob
        return isinstance(source, td.Uniform) and type(self.source).log_prob in plain


class ScipyFactor(Factor):
    """A distribution of `scipy.stats`: a frozen one, or one of its newer classes."""

    def __init__(self, source: Any) -> None:
        self._name = type(source).__name__.removesuffix("_frozen")
        has_density = hasattr(source, "logpdf") or hasattr(source, "logpmf")
        values = getattr(getattr(source, "dist", source), "xk", np.zeros(1))
        if not has_density or self._name == "vonmises_fisher" or (values % 1).any():
            raise TypeError(
                f"SABC cannot move on the support of this SciPy {self._name}. Put the prior on "
                "free coordinates or whole numbers, and transform them in the simulator."
            )
        super().__init__(source)

    def _draw(self, n: int) -> Any:
        seed = np.random.randint(2**31)
        if not hasattr(self.source, "rvs"):
            return self.source.sample((n,), rng=np.random.default_rng(seed))
        shape = np.shape(self.source.support()[0]) if self._is_univariate else ()
        size = (max(n, 2), *shape) if shape else max(n, 2)  # SciPy squeezes a single draw
        return self.source.rvs(size=size, random_state=seed)[:n]

    @property
    def _is_univariate(self) -> bool:
        return hasattr(self.source, "support")

    @property
    def _is_discrete(self) -> bool:
        kinds = {kind.__name__ for kind in type(getattr(self.source, "dist", self.source)).__mro__}
        is_named = bool(kinds & {"rv_discrete", "DiscreteDistribution"})
        return is_named or not self.dtype.is_floating_point

    def _density(self, value: Tensor) -> Any:
        rows = value.numpy()
        if self._is_discrete:
            return self.source.logpmf(rows)
        if self._name == "dirichlet":
            return self.source.logpdf((rows / rows.sum(1, keepdims=True)).T)
        return self.source.logpdf(np.moveaxis(rows, 0, -1) if "wishart" in self._name else rows)

    def blocks(self) -> list[Block] | None:
        if self._name == "dirichlet":
            return declared_blocks(td.Dirichlet(torch.ones(self.size, device="cpu")), self.shape)
        if self._name == "multinomial":
            return [_counts(self.size, int(self.source.n))]
        if "wishart" in self._name and self.size > 1:
            return [_unbounded("symmetric", self.size, (self.size + self.shape[0]) // 2)]
        if not self._is_univariate:
            return None
        if getattr(getattr(self.source, "dist", None), "name", "") == "vonmises":
            return _box(-math.pi, math.pi, self.shape, False)  # it declares all reals
        low, high = self.source.support()
        return _box(low, high, self.shape, self._is_discrete)


def factors(prior: Any) -> list[Factor]:
    """Split lists and `MultipleIndependent` into their parts."""
    parts = prior if isinstance(prior, Sequence) else getattr(prior, "dists", None)
    if parts and not isinstance(prior, str):
        return [factor for part in parts for factor in factors(part)]
    if hasattr(prior, "rvs") or (hasattr(prior, "sample") and hasattr(prior, "logpdf")):
        return [ScipyFactor(prior)]
    if not (hasattr(prior, "sample") and hasattr(prior, "log_prob")):
        raise TypeError(
            "The prior must have `sample` and `log_prob`, or be a frozen SciPy distribution or a "
            f"list of such objects; got {type(prior).__name__}. SABC cannot run without a prior."
        )
    return [Factor(prior)]


def _unwrapped(source: Any) -> Any:
    """The distribution that sets the bounds of one of sbi's wrappers or posteriors."""
    while not hasattr(source, "sabc_blocks"):
        holder = getattr(source, "potential_fn", source)
        inner = getattr(holder, "prior", getattr(holder, "_prior", None))
        if not (type(source).__module__.startswith("sbi.") and hasattr(inner, "log_prob")):
            break
        source = inner
    return source


def _support(distribution: Any) -> Any:
    try:
        support = distribution.support
    except (NotImplementedError, AttributeError):
        return None
    return None if support is None or constraints.is_dependent(support) else support


def supported(distribution: Any, value: Tensor) -> Tensor:
    """Whether `value` is in the support. Outside it, `log_prob` may well be finite."""
    if isinstance(distribution, td.Independent):
        return supported(distribution.base_dist, value)
    if type(distribution).support is td.TransformedDistribution.support:  # declares too much
        for transform in reversed(distribution.transforms):
            value = transform.inv(value)
        return supported(distribution.base_dist, value)
    support = _support(distribution)
    if support is None or hasattr(distribution, "dists") or _is_mixture(distribution):
        return torch.ones_like(value, dtype=torch.bool)
    return support.check(value)


def _is_mixture(distribution: Any) -> bool:
    return isinstance(distribution, td.MixtureSameFamily)


def declared_blocks(distribution: Any, shape: torch.Size) -> list[Block] | None:
    """The blocks for one draw of this shape from a torch distribution."""
    while isinstance(distribution, td.Independent):
        distribution = distribution.base_dist
    if isinstance(distribution, td.VonMises):  # declares all reals, but draws from one period
        return _box(-math.pi, math.pi, shape, False)
    support = _support(distribution)
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    if support is None:
        return None
    name, size = type(support).__name__.strip("_"), shape.numel()
    if name in ("Simplex", "OneHot", "Multinomial"):
        width = shape[-1]
        block = _unbounded("simplex", width, width - 1)
        if name == "OneHot":
            block = Block("one_hot", width, [0.0], [float(width)])
        elif name == "Multinomial":
            block = _counts(width, int(support.upper_bound))
        return [block] * (size // width)
    if name in ("CorrCholesky", "PositiveDefinite"):
        side = shape[-1]
        block = _unbounded("corr_cholesky", side**2, side * (side - 1) // 2)
        if name == "PositiveDefinite":
            block = _unbounded("symmetric", side**2, side * (side + 1) // 2)
        return [block] * (size // side**2)
    if name in ("Sphere", "CorrMatrix", "LowerCholesky", "LowerTriangular"):
        raise ValueError(
            f"SABC cannot move on the support {name}. Put the prior on free coordinates, such as "
            "angles or a Cholesky factor (LKJCholesky), and transform them in the simulator."
        )
    low, high = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    if name == "Boolean":
        low, high = 0, 1
    if _is_mixture(distribution):  # the bounds are those of single components
        low, high = _numbers(low).min(), _numbers(high).max()
    return _box(low, high, shape, support.is_discrete)


def _numbers(value: Any) -> np.ndarray:
    return np.array(value.tolist() if isinstance(value, Tensor) else value, float)


def _box(low: Any, high: Any, shape: torch.Size, discrete: bool) -> list[Block]:
    low, high = (np.broadcast_to(_numbers(end), shape).flatten() for end in (low, high))
    kind = "integer" if discrete else "real"
    return [
        Block(kind, 1, [float(a)], [float(b + discrete)]) for a, b in zip(low, high, strict=True)
    ]


def _unbounded(kind: str, size: int, free: int) -> Block:
    return Block(kind, size, [-math.inf] * free, [math.inf] * free)


def _counts(size: int, total: int) -> Block:
    return Block("counts", size, [0.0] * (size - 1), [total + 1.0] * (size - 1))
