"""The region in which the emulator has to be good, and a regression that attends to it."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sbi_sabc.known_noise.process import Covariance, GaussianProcess
from sbi_sabc.priors.space import Space
from sbi_sabc.simulation.table import Table

_FEWEST_NEAR = 20  # rows, and one more for each parameter; the focus is widened to hold so many
_NEAR = 2.0  # the mean square of a near row's whitened coordinates is at most this
_LARGEST_INPUT = 1e3  # in the focus's sds; the kernel's arithmetic would lose larger ones
_WILDEST = 1e4  # times the usual change of the outputs, at which a row has no say any more


@dataclass(frozen=True)
class Focus:
    """The mean (f,) and the Cholesky factor (f, f) of a region, in unbounded coordinates."""

    space: Space
    centre: Tensor
    factor: Tensor

    @classmethod
    def around(cls, points: Tensor, rows: Table, space: Space) -> "Focus":
        """Return the region of unbounded points (m, f), widened until it holds a few rows."""
        ends = points.quantile(points.new_tensor([0.01, 0.99]), 0)
        points = points.clamp(*ends)  # a heavy tail has no sd
        covariance = torch.atleast_2d(points.T.cov())
        ridge = 1e-9 * covariance.diagonal() + 0.1 * space.discrete + 1e-100
        focus = cls(space, points.mean(0), torch.linalg.cholesky(covariance + ridge.diag()))
        count = min(len(rows), _FEWEST_NEAR + points.shape[1])
        reach = focus.distances(rows.free).kthvalue(count).values / (0.99 * _NEAR)
        return replace(focus, factor=focus.factor * reach.clamp_min(1).sqrt())

    def inputs(self, free: Tensor) -> Tensor:
        """Return θ (n, f) as the inputs (n, 2 f) of a `Covariance`."""
        y = self.space.unbound(free)[0]
        offsets = (y.floor() + 0.5).where(self.space.discrete, y) - self.centre
        white = torch.linalg.solve_triangular(self.factor.T, offsets, upper=True, left=False)
        both = torch.cat([offsets / self.factor.norm(dim=1), white], 1)
        return both.nan_to_num(0).clamp(-_LARGEST_INPUT, _LARGEST_INPUT)

    def distances(self, free: Tensor) -> Tensor:
        """Return the mean square (n,) of the whitened coordinates, which is about one inside."""
        return self.inputs(free).chunk(2, 1)[1].square().mean(1)

    def holds(self, free: Tensor) -> Tensor:
        """Return a mask (n,) of the θ that are near."""
        distances = self.distances(free)
        count = min(len(free), _FEWEST_NEAR + free.shape[1])
        return distances <= distances.kthvalue(count).values.clamp_min(_NEAR)

    def noise(self, free: Tensor, changes: Tensor) -> Tensor:
        """Return how much less than a near row each has to be fitted, as a variance (n,).

        It grows with the distance of θ, and with the `changes` (n, k) of the outputs from those of
        the best row. So a simulation that explodes says only that its θ is bad.
        """
        sizes = changes.square().sum(1)
        usual = sizes[self.holds(free)].median()
        wildness = (sizes / usual).clamp_max(1e100) if usual > 0 else torch.zeros_like(sizes)
        return (1 + self.distances(free)) * (1 + wildness) ** 2

    def regression(
        self, rows: Table, numbers: Tensor, changes: Tensor, most_rows: int, tuning_rows: int
    ) -> GaussianProcess:
        """Return a Gaussian process for the `changes` (n, k) at the rows' θ.

        It holds `most_rows` or fewer, and its kernel is fitted to `tuning_rows` of those. Both are
        chosen at random, and a row that counts as noisy has a smaller chance. The rows keep
        their `numbers` (n,).
        """
        noise, inputs = self.noise(rows.free, changes), self.inputs(rows.free)
        order = (rows.ticket * noise.sqrt()).argsort()
        order = order[noise[order] < noise.min() * _WILDEST**4]
        tuning, used = order[:tuning_rows], order[:most_rows]
        covariance = Covariance.fit(inputs[tuning], changes[tuning], noise[tuning])
        weights = self.holds(rows.free) + 1e-6
        process = GaussianProcess(covariance, inputs, changes, noise, weights.double(), numbers)
        return process.on(used)
