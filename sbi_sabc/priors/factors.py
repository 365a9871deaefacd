"""Every kind of prior as a list of independent factors with one interface."""

import contextlib
import io
import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributions as td

from sbi_sabc.priors.space import Block, listed_block
from sbi_sabc.simulation.closures import signature_of
from sbi_sabc.simulation.laws import (
    declared_support,
    log_density,
    supported,
    unvalidated,
    validation_off,
)

_QUIET = {"show_progress_bars": False, "print_rejected_frac": False}


class Factor:
    """One independent part of a prior, as a distribution of flat rows (n, size).

    Attributes:
        source: The user's object, which has `sample` and `log_prob`.
        shape: That of one of its draws, which has `size` numbers.
        is_numpy: Whether it draws NumPy arrays, and so wants them in `log_prob`.
    """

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
        accepted = signature_of(self.source.sample).parameters
        with contextlib.redirect_stdout(io.StringIO()):  # RestrictedPrior prints on every call
            return self.source.sample((n,), **{k: v for k, v in _QUIET.items() if k in accepted})

    def _density(self, source: Any, value: Tensor) -> Any:
        """Return the terms (n, ...) of the log density of draws `value` (n, *shape)."""
        base = _unwrapped(source)
        if base is source and isinstance(source, td.Distribution) and not self.is_numpy:
            return log_density(source, value)
        terms = source.log_prob(value.numpy() if self.is_numpy else value)
        if not isinstance(base, td.Distribution):
            return terms
        inside = supported(base, value).reshape(len(value), -1).all(1, keepdim=True)
        terms = torch.as_tensor(terms, device=value.device)
        return terms.reshape(len(value), -1).where(inside, -math.inf)

    def sample(self, n: int) -> Tensor:
        """Return n draws (n, size), from the global generators."""
        return torch.as_tensor(self._draw(n), device=self.device).detach().reshape(n, -1)

    def log_prob(self, theta: Tensor) -> Tensor:
        """Return the log density (n,) of θ (n, size).

        It is −∞ for a row at which the source gives no finite value, or which it refuses.
        """
        try:
            return self._log_prob_under(self.source, theta)
        except ValueError:
            pass
        # Argument validation, somewhere inside the user's code, has refused the whole batch for
        # some of its rows. Most such rows also have no density without validation, which spares
        # the search for them.
        is_possible = torch.ones_like(theta[:, 0], dtype=torch.bool)
        with contextlib.suppress(ValueError), validation_off():
            is_possible = self._log_prob_under(unvalidated(self.source), theta).isfinite()
        log_prob = torch.full_like(theta[:, 0], -math.inf)
        if is_possible.any():
            log_prob[is_possible] = self._log_prob_by_halves(theta[is_possible])
        return log_prob

    def _log_prob_by_halves(self, theta: Tensor) -> Tensor:
        """Return the log density, halving the batch until each refused row is found."""
        try:
            return self._log_prob_under(self.source, theta)
        except ValueError:
            if len(theta) == 1:
                return theta.new_full((1,), -math.inf)
            return torch.cat([self._log_prob_by_halves(half) for half in theta.chunk(2)])

    def _log_prob_under(self, source: Any, theta: Tensor) -> Tensor:
        value = theta.to(self.device, self.dtype).reshape(-1, *self.shape)
        with torch.no_grad(), np.errstate(all="ignore"):
            terms = torch.as_tensor(self._density(source, value), device=theta.device)
        log_prob = terms.reshape(len(theta), -1).sum(1).to(theta.dtype)
        return log_prob.nan_to_num(-math.inf, -math.inf, -math.inf)

    @property
    def is_standard(self) -> bool:
        """Whether its draws are known to follow its density, so that this needs no test.

        That holds for the classes of torch and sbi, Pyro's wrappers of torch's, and our own.
        """
        module = type(self._inner).__module__
        library = module.partition(".")[0]
        return library in ("torch", "sbi", "sbi_sabc") or module == "pyro.distributions.torch"

    @property
    def is_textbook(self) -> bool:
        """Whether it is one of torch's named families, with no parts that the user has chosen."""
        kind = type(self._inner)
        is_torchs = kind.__module__.startswith(("torch.", "pyro.distributions.torch"))
        is_composed = kind.__name__ in ("TransformedDistribution", "MixtureSameFamily")
        return self.is_standard and is_torchs and not is_composed

    @property
    def is_normalised(self) -> bool:
        """Whether its density is known to integrate to one."""
        return self.is_textbook or self.is_uniform

    @property
    def _inner(self) -> Any:
        """The source, without any `Independent` around it."""
        source = self.source
        while isinstance(source, td.Independent):
            source = source.base_dist
        return source

    def blocks(self) -> list[Block] | None:
        """Return the support that the source declares, or None."""
        base = _unwrapped(self.source)
        if hasattr(base, "sabc_blocks"):
            return base.sabc_blocks
        if hasattr(base, "dists"):
            parts = [factor.blocks() for factor in factors(base)]
            return None if None in parts else [block for part in parts for block in part or ()]
        return declared_blocks(base, self.shape) if isinstance(base, td.Distribution) else None

    @property
    def is_uniform(self) -> bool:
        """Whether its density is the same all over a box."""
        plain = td.Independent.log_prob, td.Uniform.log_prob
        return isinstance(self._inner, td.Uniform) and type(self.source).log_prob in plain


class ConstantFactor(Factor):
    """A number, or an array of them, in a list of priors: parameters that are held fixed."""

    def __init__(self, source: Any) -> None:
        values = _numbers(source)
        if values.ndim > 1 or not values.size or not np.isfinite(values).all():
            raise ValueError(
                "A constant in a list of priors must be a finite number or a vector of them, but "
                f"one is {source!r}."
            )
        super().__init__(values.flatten())

    def _draw(self, n: int) -> Any:
        return np.tile(self.source, (n, 1))

    def log_prob(self, theta: Tensor) -> Tensor:
        return theta.new_zeros(len(theta))

    @property
    def is_standard(self) -> bool:
        return True

    @property
    def is_uniform(self) -> bool:
        return True

    def blocks(self) -> list[Block]:
        return [Block("fixed", self.size, [], [], self.source.tolist())]


class ScipyFactor(Factor):
    """A distribution of `scipy.stats`: a frozen one, or one of its newer classes."""

    def __init__(self, source: Any) -> None:
        self._name = type(source).__name__.removesuffix("_frozen")
        has_density = hasattr(source, "logpdf") or hasattr(source, "logpmf")
        if not has_density or self._name == "vonmises_fisher":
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
    def is_normalised(self) -> bool:
        return True

    @property
    def _is_univariate(self) -> bool:
        return hasattr(self.source, "support")

    @property
    def _is_discrete(self) -> bool:
        kinds = {kind.__name__ for kind in type(getattr(self.source, "dist", self.source)).__mro__}
        is_named = bool(kinds & {"rv_discrete", "DiscreteDistribution"})
        return is_named or not self.dtype.is_floating_point

    def _density(self, source: Any, value: Tensor) -> Any:
        rows = value.numpy()
        if self._is_discrete:
            return source.logpmf(rows)
        if self._name == "dirichlet":
            return source.logpdf((rows / rows.sum(1, keepdims=True)).T)
        return source.logpdf(np.moveaxis(rows, 0, -1) if "wishart" in self._name else rows)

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
        listed = getattr(getattr(self.source, "dist", self.source), "xk", np.zeros(1))
        if (listed % 1).any():  # `rv_discrete(values=...)`, perhaps with a `loc`
            return [listed_block((listed + (low - listed[0])).tolist())]
        return _box(low, high, self.shape, self._is_discrete)


def factors(prior: Any) -> list[Factor]:
    """Return the independent parts of a prior. Lists and `MultipleIndependent` have several."""
    parts = prior if isinstance(prior, Sequence) else getattr(prior, "dists", None)
    if parts and not isinstance(prior, str):
        if all(map(_is_constant, parts)):
            raise TypeError(
                f"The list {prior!r} in the prior holds no distribution. For a range of values, "
                "give a Uniform. A number fixes a parameter, in a list beside distributions."
            )
        nested = [[ConstantFactor(p)] if _is_constant(p) else factors(p) for p in parts]
        return [factor for each in nested for factor in each]
    if hasattr(prior, "rvs") or (hasattr(prior, "sample") and hasattr(prior, "logpdf")):
        return [ScipyFactor(prior)]
    if not (hasattr(prior, "sample") and hasattr(prior, "log_prob")):
        raise TypeError(
            "The prior must have `sample` and `log_prob`, or be a frozen SciPy distribution or a "
            f"list of such objects; got {type(prior).__name__}. SABC cannot run without a prior."
        )
    return [Factor(prior)]


def _is_constant(part: Any) -> bool:
    return isinstance(part, Real | np.ndarray | Tensor)


def _unwrapped(source: Any) -> Any:
    """Return the prior inside one of sbi's wrappers or posteriors, which sets their bounds."""
    while not hasattr(source, "sabc_blocks"):
        holder = getattr(source, "potential_fn", source)
        inner = getattr(holder, "prior", getattr(holder, "_prior", None))
        if not (type(source).__module__.startswith("sbi.") and hasattr(inner, "log_prob")):
            break
        source = inner
    return source


def declared_blocks(distribution: Any, shape: torch.Size) -> list[Block] | None:
    """Return the blocks that a torch distribution declares for a draw of this shape, or None."""
    while isinstance(distribution, td.Independent):
        distribution = distribution.base_dist
    if isinstance(distribution, td.VonMises):  # declares all reals, but draws from one period
        return _box(-math.pi, math.pi, shape, False)
    support = declared_support(distribution)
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
    if isinstance(distribution, td.MixtureSameFamily):  # the bounds are those of single components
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
