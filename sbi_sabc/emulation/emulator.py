"""A learned likelihood, and the training set that it is fitted to.

The likelihood is the density of one view of the data given θ, times the probability that a
simulation at θ does not fail.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from sbi_sabc import thresholds
from sbi_sabc.devices import chunk_size, moved
from sbi_sabc.emulation.law import AUTOREGRESSIVE, Family
from sbi_sabc.emulation.linearity import is_linear
from sbi_sabc.emulation.recurrent import Recurrent, Sequence, fit_recurrent
from sbi_sabc.emulation.regression import Regression, fit
from sbi_sabc.emulation.scales import Columns, Inputs
from sbi_sabc.emulation.training import Dataset, TrainingBudget
from sbi_sabc.emulation.views import MaskedValues, SeriesView, View
from sbi_sabc.emulation.wild_steps import without_wild_steps
from sbi_sabc.priors.space import Space
from sbi_sabc.simulation.seeding import on_device
from sbi_sabc.simulation.table import Table
from sbi_sabc.statistics.scaling import some
from sbi_sabc.uncertainty.halves import HALVES, halves_without

# It has little weight decay, because a region of failed simulations tends to have a hard edge.
_SUCCESS_FAMILY = Family("sharp", 1, False, 0.01)
_SCALE_VALUES = 20_000  # about so many trials or items of the focus set the columns' scales
_PAIRED_VALUES = 512  # trials that `pairs` evaluates at a time, so that they stay in the CPU cache

# A function from θ in free coordinates (n, f) to each member's log likelihood (M, n), in float64 on
# the device of θ. For a batch of observations it takes a second argument, `which` (B,): the θ are
# split into B equal blocks, and block b is evaluated for observation number `which[b]`.
Likelihood = Callable[..., Tensor]


@dataclass(frozen=True)
class LikelihoodFactor:
    """The density of one part of a view, given θ.

    Log likelihoods are those of the standardised values. Adding `log_slope` turns them into log
    densities in the data's own units.

    Attributes:
        inputs: The standardisation of θ.
        columns: The standardisation of the data.
        regression: The ensemble's density of the standardised data, given the standardised θ.
    """

    inputs: Inputs
    columns: Columns
    regression: Regression | Recurrent

    def given(self, part: MaskedValues) -> Likelihood:
        """Return the log likelihood of B observations (B, T, D), as a function of θ."""
        values, present = part
        if len(values) == 1:  # equal trials are evaluated once, and weighted by their count
            distinct, counts = values[present].unique(dim=0, return_counts=True)
            values, present = distinct[None], counts[None]
        values = self.columns(values)
        weights = moved(present, values)

        def likelihood(free: Tensor, which: Tensor | None = None) -> Tensor:
            if not values.shape[1]:
                return free.new_zeros(self.regression.members, len(free)).double()
            rows = slice(None)
            if which is not None and len(values) > 1:
                rows = which.repeat_interleave(len(free) // len(which)).to(values.device)  # type: ignore[assignment]
            total = self.regression.total(self.inputs(free), values[rows], weights[rows])
            return total.to(free.device, torch.float64)

        return likelihood

    def log_chance(self, free: Tensor) -> Tensor:
        """Return the log probability (n,) that a simulation succeeds at each θ (n, f).

        This applies only to a factor in `Emulator.success`.
        """
        return self.given(succeeded(1))(free).mean(0)

    def pairs(self, member: int, free: Tensor, part: MaskedValues) -> Tensor:
        """Return one member's log likelihood (J, n) of each of J simulations at each of n θ."""
        values, inputs = self.columns(part.values), self.inputs(free)
        parts = values.flatten(0, 1).split(chunk_size(_PAIRED_VALUES, values))
        model = self.regression.member(member)
        each = torch.cat([model.each(inputs, part[None])[0] for part in parts])
        each = each.view(*part.present.shape, -1)
        return (each * moved(part.present, each.device)[..., None]).sum(1).double()

    def own(self, member: int, free: Tensor, part: MaskedValues) -> Tensor:
        """Return one member's log likelihood (n,) of each of n simulations at its own θ."""
        values = self.columns(part.values)
        weights = moved(part.present, values)
        return self.regression.member(member).total(self.inputs(free), values, weights)[0]

    def log_density(self, free: Tensor, part: MaskedValues) -> Tensor:
        """Return each member's log density (M, n) of n simulations, in the data's own units."""
        values = self.columns(part.values)
        each = self.regression.total(
            self.inputs(free), values, moved(part.present, values)
        ).double()
        return each + self.log_slope(part).to(each)

    def log_slope(self, part: MaskedValues) -> Tensor:
        """Return the term (n,) that turns log likelihoods into log densities in the data's units.

        It is the log Jacobian of the standardisation, with the normal constant that the networks'
        densities omit.
        """
        given = self.conditions
        terms = self.columns[given:].log_slope(part.values[..., given:])
        return (terms * moved(part.present, terms)).sum(1).cpu()

    @property
    def conditions(self) -> int:
        """The number of leading columns that are conditioned on, and not modelled."""
        return self.regression.sequence.given if isinstance(self.regression, Recurrent) else 0

    def generate(
        self, member: int, free: Tensor, like: Tensor, generator: torch.Generator
    ) -> Tensor:
        """Return one member's draw (n, D) at each θ, in the data's units and on the CPU.

        Args:
            member: The index of the member.
            free: (n, f). θ in free coordinates.
            like: (n, D). Values whose leading columns give the conditions, if there are any.
            generator: The source of the random draws.
        """
        inputs = self.inputs(free)
        conditions = moved(like[:, : self.conditions], inputs.device)
        generator = on_device(generator, inputs.device)
        model = self.regression.member(member)
        return model.generate(inputs, self.columns, conditions, generator).cpu()


@dataclass(frozen=True)
class Emulator:
    """An ensemble of M networks that models the likelihood of one view of the data.

    Attributes:
        view: How a simulation is turned into the parts that are modelled.
        family: The kind of noise distribution.
        factors: The density of each part of the view.
        success: One factor for the probability that a simulation succeeds, or none if no simulation
            failed.
    """

    view: View
    family: Family
    factors: list[LikelihoodFactor]
    success: list[LikelihoodFactor]

    @property
    def members(self) -> int:
        return self.factors[0].regression.members

    def members_without(self, fold: int) -> list[int]:
        """Return the members that have not learned from this fold."""
        return halves_without(fold) if self.members == HALVES else [fold]

    @property
    def error_over_spread(self) -> float:
        """The ratio of the posterior's standard error to the spread of the members' posteriors.

        It is near one if the members learned from halves of the rows. The members of a smaller
        ensemble share most of their rows, so their spread understates it.
        """
        has_halves = self.members == HALVES
        return thresholds.HALVES_FACTOR if has_halves else thresholds.SHARED_ROWS_FACTOR

    @property
    def is_sequential(self) -> bool:
        """Whether it is autoregressive, so that a network runs for each value, not once for all."""
        return self.family == AUTOREGRESSIVE

    def log_density(self, free: Tensor, data: Tensor) -> Tensor:
        """Return each member's log density (M, n) of each simulation, in the data's own units.

        Args:
            free: (n, f). Each simulation's θ, in free coordinates.
            data: (n, ...). The simulations.
        """
        total = free.new_zeros(self.members, len(free), dtype=torch.float64)
        for factor, part in zip(self.factors, self.view(data, data[:, :0]), strict=True):
            total = total + factor.log_density(free, part).to(total)
        return total

    def own_log_likelihood(self, free: Tensor, data: Tensor, offsets: Tensor) -> Tensor:
        """Return the first member's log likelihood (n,) of each simulation at its own θ."""
        pairs = zip(self.factors, self.view(data, offsets), strict=True)
        return torch.stack([factor.own(0, free, part) for factor, part in pairs]).sum(0).cpu()

    def generate(
        self, free: Tensor, like: Tensor, generator: torch.Generator, member: int = 0
    ) -> Tensor | None:
        """Return one member's draw of the data (n, ...) at each θ, on the CPU.

        Args:
            free: (n, f). θ in free coordinates.
            like: (n, ...). Simulations that supply whatever the emulator does not model: columns of
                pure noise, conditions, and values that are left out.
            generator: The source of the random draws.
            member: The index of the member.

        Returns:
            The draws, or None if the view's values cannot be turned back into data.
        """
        data = like.flatten(1).clone()
        if (places := self.view.places(data.shape[1])) is None:
            return None
        each = free.repeat_interleave(len(places), 0), data[:, places].flatten(0, 1)
        drawn = self.factors[0].generate(member, *each, generator)
        data[:, places] = drawn.view(len(data), *places.shape).to(data)
        return data.view_as(like)

    def cost(self, data: Tensor) -> int:
        """Return how many values a recurrent network processes for one θ and these observed data.

        It is zero for an emulator that is not autoregressive.
        """
        return data.numel() if self.is_sequential else 0

    def likelihood(self, data: Tensor, offsets: Tensor) -> Likelihood:
        """Return the log likelihood of B observations of T trials each, as a function of θ.

        It includes the probability that all T simulations succeed.

        Args:
            data: (B, T, ...). The observed data.
            offsets: (B, T, k). Their summary statistics, as in `Table.offsets`.
        """
        count, trials = data.shape[:2]
        parts = self.view(data.flatten(0, 1), offsets.flatten(0, 1))
        terms = [
            factor.given(
                MaskedValues(values.reshape(count, -1, values.shape[2]), present.reshape(count, -1))
            )
            for factor, (values, present) in zip(self.factors, parts, strict=True)
        ]
        successes = [factor.given(succeeded(trials)) for factor in self.success]

        def log_likelihoods(free: Tensor, which: Tensor | None = None) -> Tensor:
            total = torch.stack([term(free, which) for term in terms]).sum(0)
            # The model of success may have another number of members, so all share its mean.
            for success in successes:
                total = total + success(free, which).mean(0)
            return total

        return log_likelihoods

    def __str__(self) -> str:
        if self.family == AUTOREGRESSIVE:
            return f"an autoregressive emulator of {self.view}"
        return f"an emulator of {self.view}, with {self.family.name} noise"


def succeeded(trials: int) -> MaskedValues:
    """Return the observation, for a model of success, that `trials` simulations all succeeded."""
    ones = torch.ones(1, trials, 1, device="cpu")
    return MaskedValues(ones, ones[..., 0] > 0)


@dataclass(frozen=True)
class TrainingSet:
    """The simulations that emulators learn from, and the observation that they are meant for.

    The rows from the latest proposal are the focus. They set the scales of θ and the data, and rows
    far from them get less weight. The weights depend on θ alone, so they do not change the
    distribution of x given θ.

    Attributes:
        rows: The simulations, including those that failed.
        space: The parameter space.
        data: (T, ...). The observed trials. T is zero if there is no observation.
        offsets: (T, k). Their summary statistics, as in `Table.offsets`.
        device: The device to train on.
        log_proposal: The log density of the latest proposal in free coordinates, if it is known.
        conditions: The number of leading columns of the data that the user has set.
        log_coverage: The log density of all the simulations' θ, up to a constant, if it is known.
    """

    rows: Table
    space: Space
    data: Tensor
    offsets: Tensor
    device: str
    log_proposal: Callable[[Tensor], Tensor] | None = None
    conditions: int = 0
    log_coverage: Callable[[Tensor], Tensor] | None = None

    @cached_property
    def valid(self) -> Table:
        """The simulations that did not fail."""
        return self.rows[~self.rows.failed] if self.rows.failed.any() else self.rows

    @cached_property
    def focus(self) -> Tensor:
        """A mask of the valid rows that come from the latest proposal.

        It leaves out the proposal's defensive draws, which lie far in its tails. If too few rows
        remain, all valid rows are the focus.
        """
        latest = self.valid.origin == self.valid.origin[-1]
        if self.log_proposal:
            density, f = self.log_proposal(self.valid.free[latest]), self.valid.free.shape[1]
            latest[latest.clone()] = density > density.median() - thresholds.tail_nats(f)
        return latest if latest.sum() >= thresholds.FEWEST_IN_FOCUS else torch.ones_like(latest)

    @cached_property
    def inputs(self) -> Inputs:
        """The standardisation of θ, which is fitted to the focus."""
        rows, origins = self.focus, self.valid.origin
        # With several trials, the three rounds before the latest count too. They are wider, and so
        # show how a single trial depends on θ.
        if len(self.data) > 1 and origins[-1] > 1:
            rows = rows | (origins >= max(1, int(origins[-1]) - 3))
        fitted = Inputs.fit(self.valid.free[rows], self.space.bounds, self.space.discrete)
        return fitted.to(self.device)

    @cached_property
    def _least_coverage(self) -> Tensor:
        assert self.log_coverage
        free = some(self.valid.free[self.focus], 500)
        margin = thresholds.REACH_NATS + free.shape[1] ** 0.5
        return self.log_coverage(free).quantile(thresholds.REACH_QUANTILE) - margin

    def beyond_reach(self, free: Tensor) -> Tensor:
        """Return the nats (n,) by which the simulations are too sparse at each θ (n, f), or zero.

        Between the few simulations of a wide prior, an emulator has modes that none of them tests.
        """
        if self.log_coverage is None:
            return free.new_zeros(len(free), dtype=torch.float64)
        lack = self._least_coverage - self.log_coverage(free)
        return lack.nan_to_num(0, 1e6).clamp_min(0)

    def examples(self, view: View, in_sequence: bool) -> list[tuple[Columns, Dataset]]:
        """Return the scales and the standardised valid simulations for each part of the view.

        With `in_sequence`, they are prepared for the autoregressive family.
        """
        rows = self.valid
        parts = zip(view(rows.data, rows.offsets), view(self.data, self.offsets), strict=True)
        return [
            self._examples(
                rows,
                self.focus,
                part,
                seen,
                self._sequence(view, part.values.shape[2]) if in_sequence else None,
            )
            for part, seen in parts
        ]

    def _sequence(self, view: View, columns: int) -> Sequence:
        """Return the order in which an autoregressive emulator reads the view's columns."""
        if isinstance(view, SeriesView):
            return view.sequence
        return Sequence.of_columns(columns, self.conditions)

    def _examples(
        self,
        rows: Table,
        focus: Tensor,
        part: MaskedValues,
        observed: MaskedValues,
        sequence: Sequence | None = None,
    ) -> tuple[Columns, Dataset]:
        """Return the scales of one part's columns, and the standardised and weighted rows.

        Args:
            rows: The n simulations.
            focus: (n,). A mask of the rows that set the centre and spread of each column.
            part: The values (n, T, D) of those simulations.
            observed: The same part of the observation.
            sequence: The order of the columns, for the autoregressive family only.
        """
        values, present = part
        count = max(200, _SCALE_VALUES // values.shape[1])
        chosen = some(focus.nonzero()[:, 0], count)
        everywhere = values.flatten(0, 1) if present.all() else values[present]
        near = values[chosen][present[chosen]]
        near, seen = near if len(near) > 1 else everywhere, observed.values[observed.present]
        if sequence is None:
            columns = Columns.fit(everywhere, near, seen)
        else:
            channels = torch.cat(
                [torch.arange(sequence.given, device="cpu"), sequence.given + sequence.channels]
            )
            columns = Columns.by_channel(everywhere, near, seen, channels)
        has_atoms = bool(columns.has_atom.any())
        columns, inputs = columns.to(self.device), self.inputs(rows.free)
        is_near = inputs.abs().amax(1) < thresholds.FOCUS_RADIUS
        far_weight = thresholds.FAR_SHARE * is_near.sum() / (~is_near).sum().clamp_min(1)
        weights = far_weight.clamp(1e-3, thresholds.FAR_WEIGHT).float().where(~is_near, 1)
        standard = torch.cat(
            [columns(part) for part in values.split(max(1, 2**20 // values[0].numel()))]
        )
        # Without a proposal, the emulator is to serve any observation, and not just this one.
        if self.log_proposal and sequence and sequence.has_shared_steps and not has_atoms:
            standard = without_wild_steps(standard, columns.standard(seen))
        return columns, Dataset(
            inputs, standard, moved(present, self.device), weights, moved(rows.folds, self.device)
        )

    def success(self, effort: TrainingBudget, generator: torch.Generator) -> list[LikelihoodFactor]:
        """Train a model of whether a simulation succeeds, and return it as a list of one factor.

        The list is empty if no simulation failed.
        """
        if not self.rows.failed.any():
            return []
        outcomes = MaskedValues.single((~self.rows.failed)[:, None].double())
        columns, examples = self._examples(
            self.rows, torch.ones_like(self.rows.failed), outcomes, succeeded(1)
        )
        return [
            LikelihoodFactor(
                self.inputs, columns, fit(examples, _SUCCESS_FAMILY, effort, generator)
            )
        ]

    def learn(
        self, view: View, families: list[Family], effort: TrainingBudget, generator: torch.Generator
    ) -> list[Emulator]:
        """Train an emulator of the valid simulations for each family, and return them.

        If linear families are among those given and the simulations pass the tests of a linear
        model, only those families are fitted. Otherwise they are skipped, beside other families, if
        the observation has several trials or items. The emulators have no model of success yet.
        """
        plain = [family for family in families if family != AUTOREGRESSIVE]
        linear, found = [family for family in plain if family.is_linear], []
        prepared = self.examples(view, False) if plain else []
        if linear and linear != families and all(is_linear(e) for _, e in prepared):
            families = plain = linear
        elif linear != families and plain and len(self.data) * prepared[0][1].values.shape[1] > 1:
            # A flaw too small to show in one trial adds up over many.
            plain = [family for family in plain if not family.is_linear]
        for family in plain:
            factors = [
                LikelihoodFactor(self.inputs, c, fit(e, family, effort, generator))
                for c, e in prepared
            ]
            found.append(Emulator(view, family, factors, []))
        if AUTOREGRESSIVE in families:
            effort = replace(effort, decay=max(1, len(self.data)) ** thresholds.TRIAL_DECAY)
            factors = [
                LikelihoodFactor(
                    self.inputs,
                    c,
                    fit_recurrent(e, self._sequence(view, len(c.centre)), c, effort, generator),
                )
                for c, e in self.examples(view, True)
            ]
            found.append(Emulator(view, AUTOREGRESSIVE, factors, []))
        return found


@dataclass(frozen=True)
class FittedEmulator:
    """The chosen emulator, with its training set and its results on held-out simulations.

    Attributes:
        emulator: The emulator that won the selection.
        training_set: The simulations that it learned from.
        information: Its validation score, in nats.
        power: The power to which its likelihood is raised. It is below one if the emulator was
            overconfident.
        lost: The nats by which an emulator of the raw data, which is not allowed to give the
            posterior, scored better. NaN if that is not known.
        mismatch: How far its draws are from real simulations, or NaN if that was not measured.
    """

    emulator: Emulator
    training_set: TrainingSet
    information: float
    power: float
    lost: float = 0.0
    mismatch: float = math.nan
