"""The user's functions, composed for one observation: θ → x → data → statistics → offsets.

The *data* are x without its missing values, or the fixed statistics of x. The *statistics* are the
data themselves, or the output of a learned network. The *offsets* are their differences from those
of the observation.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import torch
from torch import Tensor, nn

from sbi_sabc.devices import moved
from sbi_sabc.priors.prior import Prior
from sbi_sabc.problem.appended import Appended
from sbi_sabc.problem.observation import Observation
from sbi_sabc.problem.settings import Settings
from sbi_sabc.simulation.calls import Convention, join
from sbi_sabc.simulation.labels import Layout
from sbi_sabc.simulation.packing import column_names
from sbi_sabc.simulation.seeding import seeded
from sbi_sabc.simulation.simulator import Simulator
from sbi_sabc.simulation.table import Table, finite_rows
from sbi_sabc.statistics.distances import differences, sliced_wasserstein
from sbi_sabc.statistics.embeddings import apply, for_trials
from sbi_sabc.statistics.fitted import Statistics
from sbi_sabc.statistics.learners import Learner, VariationalInfomax, untrained
from sbi_sabc.statistics.networks import SummaryNetwork
from sbi_sabc.statistics.reading import Reader
from sbi_sabc.thresholds import TABLE_NUMBERS

RAW_NUMBERS = 2**22  # of simulator output that are held at a time


@dataclass(frozen=True)
class Setup:
    """What all runs of a posterior share.

    Attributes:
        prior: The prior.
        simulator: The simulator, or None if the posterior rests on appended rows alone.
        settings: The user's settings.
        appended: The appended rows, if there are any.
        network: The network of statistics that was trained on those rows, if any.
    """

    prior: Prior
    simulator: Simulator | None
    settings: Settings
    appended: Appended | None = None
    network: SummaryNetwork | None = None

    @property
    def parameter_labels(self) -> list[str]:
        """The labels that θ is matched to: those of the appended θ, or else the names."""
        layout = self.appended.theta_layout if self.appended else None
        return list(layout or self.settings.parameter_names)

    def x_layout(self, convention: Convention | None) -> Layout | None:
        """Return the labels that x is matched to: the simulator's, or else the appended rows'."""
        return (convention and convention.layout) or (
            self.appended.layout if self.appended else None
        )


class Problem:
    """A setup with one observation. It simulates, and turns simulations into rows of the table.

    Attributes:
        x_o: The observation (1, ...), in the shape of what one parameter set gives. If the run
            learns from single trials, it is (T, ...).
        data: The function that takes simulations x to their data.
        data_o: The data of `x_o`.
        in_sets: Whether each parameter set is simulated T times, and the sets are compared.
        fixed: The user's function for the statistics, if there is one.
        emulates: Whether the run may use a learned likelihood.
        searches: Whether it may look for the posterior with the search on ranks.
        knows_noise: Whether each simulation also gives the likelihood of the observation.
    """

    def __init__(
        self,
        setup: Setup,
        observation: Observation,
        convention: Convention,
        seed: int,
        show_progress: bool = False,
    ) -> None:
        self.setup, self.prior, self.settings = setup, setup.prior, setup.settings
        self.observation, self.convention, self._seed = observation, convention, seed
        self.device, self.show_progress = self.settings.device, show_progress
        x = observation.x.to(self.device)
        self.x_o, self.in_sets = x[0] if observation.by_trial else x, observation.set_size > 1
        choice, self.distance = self.settings.statistics, self.settings.distance
        self.learner = choice if isinstance(choice, Learner) else VariationalInfomax()
        self.fixed = choice if callable(choice) else None
        if self.in_sets and self.fixed is not None:
            self.fixed = for_trials(
                self.fixed, x.nan_to_num(float(x.nanmedian())), average=self.distance is None
            )
        elif self.in_sets and choice == "identity" and self.distance is None:
            self.distance = sliced_wasserstein  # trial i has nothing to do with observed trial i
        self.emulates = self.settings.refine and self.settings.adjust and self.distance is None
        self.emulates |= setup.simulator is None
        self.searches = self.emulates and not observation.by_trial
        # The user's own statistics ask for the posterior given those, and not given all of x.
        self.knows_noise = convention.has_law and self.emulates and self.fixed is None
        self.knows_noise &= not (self.in_sets or observation.padded)
        self.knows_noise &= observation.conditions is None or observation.distinct_conditions > 0
        keeps_shape = self.in_sets or self.distance is not None or self.learner.network is not None
        template = x[:, 0].nan_to_num(0) if observation.by_trial else x
        self.data = Reader(template, self.fixed, keeps_shape, observation.padded)
        self.data_o = self.data(self.x_o)
        self._first_data, self._first_on_cpu = self.data_o[:1], self.data_o[:1].cpu()
        if self.fixed is not None and not self.data_o.isfinite().all():
            raise ValueError(
                "The statistics of the observation hold NaN or infinity. Mend the function, or "
                "the observation."
            )
        self._built: tuple[dict, SummaryNetwork, Tensor] | None = None

    def outputs(self, free: Tensor, first_row: int) -> Iterator[tuple[Tensor, Tensor]]:
        """Simulate at `free` (n, f) in parts, and yield each part with its x.

        `first_row` is the number of simulations that the run has made, which decides the seeds.
        """
        assert self.setup.simulator
        shape, cost, n = self.x_o.shape[1:], self.observation.set_size, len(free)
        size = max(1, RAW_NUMBERS // shape.numel())
        for start in range(0, n, size):
            part = free if size >= n else free[start : start + size]
            theta = self.prior.space.to_theta(moved(part, self.device))
            theta = theta.repeat_interleave(cost, 0) if cost > 1 else theta
            x = self.setup.simulator(theta, self.convention, self._seed, first_row + start * cost)
            yield part, x if x.shape[1:] == shape and cost == 1 else x.reshape(len(part), *shape)

    def outputs_and_fits(
        self, free: Tensor, first_row: int
    ) -> Iterator[tuple[Tensor, Tensor, Tensor | None]]:
        """Yield what `outputs` does, and each part's `noise.fit_of` if the noise is known.

        Under conditions, x then has one trial for each θ and each distinct condition.
        """
        if not self.knows_noise:
            yield from ((part, x, None) for part, x in self.outputs(free, first_row))
            return
        assert self.setup.simulator
        cost = self.observation.cost
        size = max(1, RAW_NUMBERS // (self.x_o.numel() * cost))
        for start in range(0, len(free), size):
            part = free[start : start + size]
            theta = self.prior.space.to_theta(moved(part, self.device)).repeat_interleave(cost, 0)
            both = self.setup.simulator(
                theta, self.convention, self._seed, first_row + start * cost, self.x_o
            )
            x, fit = both.tensor_split([self.x_o[0].numel()], 1)
            # Each condition's simulation has the terms of its own trials, and zeros for the rest.
            fit = fit.unflatten(0, (len(part), cost)).sum(1)
            yield part, x.reshape(len(both), *self.x_o.shape[1:]), fit

    def simulate(
        self, free: Tensor, first_row: int, origin: int, generator: torch.Generator
    ) -> Table:
        """Simulate at `free` (n, f), and return the new rows of the table, without offsets."""
        parts = self.outputs_and_fits(free, first_row)
        return Table.joined([self.rows(part, x, origin, generator, fit) for part, x, fit in parts])

    def rows(
        self,
        free: Tensor,
        x: Tensor,
        origin: int,
        generator: torch.Generator,
        fit: Tensor | None = None,
    ) -> Table:
        """Return the simulations x at `free` as rows of the table, without offsets.

        If the data differ from x, then x is kept too, unless a whole budget of it is too large.
        If the simulator returned a law, `fit` is what `noise.fit_of` makes of it and of `x_o`.
        Of the trials of one θ under several conditions, the row keeps one.
        """
        size = self.settings.limits.num_simulations / self.observation.cost * x[0].numel()
        keeps_raw = self.data.changes_data and size <= TABLE_NUMBERS / 2
        if len(x) > len(free):
            x = _one_trial_each(x.unflatten(0, (len(free), -1)), generator)
        x = x.clone()  # a simulator may return the same buffer every time
        raw = x if keeps_raw else x.new_empty(len(x), 0)
        rows = Table.of(free.clone(), self.data(x), raw, origin, generator)
        if fit is None:
            return rows
        residuals = fit[:, :-1].to("cpu", torch.float32, copy=True)
        return replace(
            rows,
            log_likelihood=fit[:, -1].cpu().double().where(~rows.failed, -torch.inf),
            residuals=rows.residuals if residuals.isnan().all() else residuals,
        )

    def network(self, statistics: Statistics) -> SummaryNetwork:
        """Return the learned network of these statistics."""
        return self._build(statistics)[0]

    def _build(self, statistics: Statistics) -> tuple[SummaryNetwork, Tensor]:
        """Return the network and its output for the observation. The last such pair is cached."""
        if self._built is None or self._built[0] is not statistics.weights:
            d, data = self.prior.space.num_parameters, self.data_o[:1]
            with seeded(0):
                network = untrained(
                    self.learner, torch.cat([data] * 2), d, self.in_sets, statistics.structure
                )
            network.load_state_dict(statistics.weights)
            network.to(self.device).eval()
            self._built = statistics.weights, network, apply(network, data, data)
        return self._built[1:]

    def differences(self, data: Tensor, statistics: Statistics | None) -> Tensor:
        """Return s − s_o, or the user's distances, as (k, n).

        They are on the run's device, except that plain differences of data on the CPU stay there.
        """
        data_o = self._first_data
        if statistics is None or not statistics.weights:
            if data.is_cpu and self.distance is None:
                return differences(data, self._first_on_cpu, None)
            return differences(moved(data, self.device), data_o, self.distance)
        network, s_o = self._build(statistics)
        parts = data.split(max(1, RAW_NUMBERS // data_o.numel()))
        s = join([apply(network, moved(part, self.device), data_o) for part in parts])
        return differences(s, s_o, self.distance)

    def offsets(self, data: Tensor, statistics: Statistics) -> Tensor:
        """Return the differences (k, n) in float32, in the units of the statistics.

        A run that learns from single trials and has no learned statistics has k = 0.
        """
        if self.observation.by_trial and not statistics.weights:
            return data.new_empty(0, len(data)).float()
        gaps = self.differences(data, statistics)
        if statistics.rescales:
            gaps = gaps / statistics.units.to(gaps.device, non_blocking=True)[:, None]
        return gaps.float()

    def measured(self, rows: Table, statistics: Statistics) -> Table:
        """Return the rows with their offsets under these statistics."""
        return (
            rows.with_offsets(self.offsets(rows.data, statistics).T.contiguous())
            if len(rows)
            else rows
        )

    def names(self, shape: torch.Size, raw: bool) -> list[str]:
        """Return a name for each number in this shape: that of x if `raw`, else of statistics."""
        given, layout = self.settings.statistic_names, self.convention.layout
        if (conditions := self.observation.conditions) and raw:
            return conditions.names(given)
        is_labelled = raw and layout is not None and sum(layout.values()) == shape.numel()
        labels = column_names(layout) if layout and is_labelled else None
        if given is not None and len(given) == shape.numel():
            # Names that repeat the simulator's labels must not be put on other columns.
            return labels if labels and set(labels) == set(given) else given
        if given is not None and not isinstance(self.settings.statistics, nn.Module):
            raise ValueError(
                f"statistic_names has {len(given)} names for {shape.numel()} statistics."
            )
        if labels:
            return labels
        return [("x" if raw else "s") + str(list(i)) for i in product(*map(range, shape or (1,)))]

    def present_names(self) -> list[str]:
        """Return the names of the values of x that were observed."""
        names, observed = self.names(self.x_o.shape[1:], raw=True), self.data.observed
        if observed is None:
            return names
        return [name for name, seen in zip(names, observed.flatten().tolist(), strict=True) if seen]

    def data_names(self) -> list[str]:
        """Return a name for each number of the data."""
        if self.data.closes_gaps:
            return self.present_names()
        return self.names(self.data_o.shape[1:], raw=self.fixed is None)


def _one_trial_each(x: Tensor, generator: torch.Generator) -> Tensor:
    """Return one of each θ's trials x (n, C, ...) at random, and one that failed if any did."""
    n, count = x.shape[:2]
    failed = ~finite_rows(x.flatten(0, 1)).view(n, count).cpu()
    chosen = (failed + torch.rand(n, count, generator=generator, device="cpu")).argmax(1)
    return x[torch.arange(n, device=x.device), chosen.to(x.device)]
