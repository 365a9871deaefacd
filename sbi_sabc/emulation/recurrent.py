"""An autoregressive density with a hidden state:  p(x | θ) = Π_t p(x_t | x_<t, θ).

The D columns are read as one sequence of single values. A ridge regression on θ and the last few
values predicts each value. The scaled residual of that prediction is the *innovation*, and an LSTM
gives its distribution, a `ScalarLaw`.

The columns of one *channel* share their scale, their regression and their embedding. All steps of
one quantity in a stationary series are one channel. Columns that are unlike each other each have
their own.

In shapes, C is the number of channels, B that of sequences, and L that of the values of each
sequence that are evaluated. `places` is the slice that selects those L values.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from types import ModuleType

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu

from sbi_sabc.compiling import kernels
from sbi_sabc.devices import chunk_size, in_one_block, moved
from sbi_sabc.emulation.network import frozen
from sbi_sabc.emulation.ridge import LAGS, fit_ridge
from sbi_sabc.emulation.scalar_law import ScalarLaw, first_outputs
from sbi_sabc.emulation.scales import Columns, atom_numbers
from sbi_sabc.emulation.training import Dataset, TrainingBudget, train
from sbi_sabc.simulation.seeding import on_device

# The numbers of the network's features that come from the values, and from `Sequence.clock`.
OWN_FEATURES, _CLOCK_FEATURES = 7, 5
_STATE, _HIDDEN = 16, 32  # the units of the LSTM, and of the layers after it
# The peak learning rate, and the length of a sequence up to which it applies. A batch of longer
# sequences has fewer θ, and so a noisier gradient.
_RATE, _SHORT_LENGTH = 0.02, 32
# The weight decay, and the number of training values at which it applies. It falls as they grow.
_DECAY, _AT_VALUES = 0.1, 50_000
# Training maximises the log likelihood plus this factor times half the squared weight of the first
# normal component. Without that bonus, a mixture may only imitate normal noise, with other tails,
# which would matter for real data that reach into them. The weight is squared so that the bonus
# fades where the noise is not normal; otherwise it would blur sharp edges.
_NORMAL_BONUS = 0.01
_VALUES_FOR_A_ROW = 5  # a batch has this many values for each row in the batch of an MLP
_FEWEST_SEQUENCES, _MOST_SEQUENCES = 16, 1_024  # in a batch
# Sequences above the usual length get more training steps. None get over this limit × the growth.
_USUAL_LENGTH, _MOST_STEPS = 16, 1_100
# Longer sequences are learned from windows of this length. If a window begins within a sequence,
# its first values only warm up the LSTM's state, and do not count in the loss.
_WINDOW, _BURN_IN = 128, 24
_VALUES = 2**13  # values that are evaluated at a time, so the activations stay in the CPU cache


@dataclass(frozen=True)
class Sequence:
    """The place of each of D columns in the sequence that an autoregressive emulator reads.

    Attributes:
        channels: (D,). Each column's channel.
        steps: (D,). Each column's time step in the series.
        given: The number of further columns that come before these D. They are conditions, and are
            not modelled.
    """

    channels: Tensor
    steps: Tensor
    given: int = 0

    @classmethod
    def of_columns(cls, count: int, given: int = 0) -> "Sequence":
        """Return the sequence of `count` unlike columns, of which the first `given` are conditions.

        Each of the others has its own channel and its own step.
        """
        each = torch.arange(count - given, device="cpu")
        return cls(each, each, given)

    def clock(self) -> Tensor:
        """Return the features (D, 5) that tell the network where in the sequence each column is.

        They are a constant, the time scaled to [−1, 1], two exponentials that decay from the start,
        and a logarithmic measure of the gap since the previous column.
        """
        steps = self.steps.float()
        gaps = steps.diff(prepend=steps[:1] - 1).log1p() - math.log(2)
        since_start = (-steps / 1.5).exp(), (-steps / 8).exp()
        return torch.stack(
            [steps * 0 + 1, 2 * steps / steps[-1].clamp_min(1) - 1, *since_start, gaps], 1
        )

    @property
    def has_shared_steps(self) -> bool:
        """Whether several columns are steps of one channel, and so share their weights."""
        return len(self.channels.unique()) < len(self.channels)

    @property
    def stride(self) -> int:
        """How many values back the same quantity was at the previous step, but at least two."""
        return max(2, int((self.steps == self.steps[0]).sum()))


class Recurrent(nn.Module):
    """An ensemble of M autoregressive densities.

    The values are standardised by `Columns`. As in `Law`, the log densities omit the constant −log
    √(2π) for each column.

    Args:
        sequence: The channel and step of each column.
        slopes: (C, LAGS + inputs + 1). The coefficients of each channel's ridge regression: on the
            earlier values, on θ and the conditions, and the intercept.
        scales: (C,). The standard deviation of each regression's residuals.
        has_atom: (A, D). Which atoms (recurring values) each column has.
        layers: The weights by name, each a stack of M matrices; see `_initial_layers`.
        history: The losses and times of the training, by name.
        interactions: (C, LAGS, inputs). How the coefficients of the earlier values change with θ
            and the conditions, or None if they do not.
    """

    def __init__(
        self,
        sequence: Sequence,
        slopes: Tensor,
        scales: Tensor,
        has_atom: Tensor,
        layers: dict[str, Tensor],
        history: dict[str, list[float]] | None = None,
        interactions: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.interactions = interactions
        self.sequence, self.slopes, self.scales, self.has_atom = sequence, slopes, scales, has_atom
        self.weights = nn.ParameterDict({name: frozen(w) for name, w in layers.items()})
        self.history = defaultdict(list, history or {})
        self._channels = moved(sequence.channels, slopes.device)
        self.clock, self.stride = moved(sequence.clock(), slopes.device), sequence.stride

    @property
    def layers(self) -> dict[str, Tensor]:
        return dict(self.weights)

    @property
    def members(self) -> int:
        return len(self.weights["first"])

    def member_weights(self, m: int) -> list[Tensor]:
        return [stack[m, None] for stack in self.weights.values()]

    def member(self, m: int) -> "Recurrent":
        """Return member m as an ensemble of one, which shares its weights with this one."""
        layers = dict(zip(self.weights, self.member_weights(m % self.members), strict=True))
        shared = self.sequence, self.slopes, self.scales, self.has_atom
        return Recurrent(*shared, layers, None, self.interactions)

    def _predicted(self, inputs: Tensor, lagged: Tensor, places: slice) -> Tensor:
        """Return the ridge regression's prediction (L, B) of each value.

        Args:
            inputs: (B, inputs). The standardised θ and conditions.
            lagged: (L, B, LAGS). The values before each one, the latest last.
            places: The L positions in the sequence.
        """
        coefficients = self.slopes[self._channels[places]]
        from_inputs = torch.addmm(coefficients[:, -1:], coefficients[:, LAGS:-1], inputs.T)
        predicted = from_inputs + torch.bmm(lagged, coefficients[:, :LAGS, None])[..., 0]
        if self.interactions is None:
            return predicted
        changes = (inputs @ self.interactions.mT)[self._channels[places]]
        return predicted + (lagged * changes).sum(2)

    def _features(
        self, inputs: Tensor, lagged: Tensor, predicted: Tensor, last: Tensor, places: slice
    ) -> Tensor:
        """Return the network's input features (L, B, F) for each value.

        Args:
            inputs: (B, inputs). The standardised θ and conditions.
            lagged: (L, B, LAGS). The values before each one, the latest last.
            predicted: (L, B). The ridge regression's predictions.
            last: (2, L, B). The previous value's innovation, and whether that value was an atom.
            places: The L positions in the sequence.
        """
        innovation = last[0].clamp(-8, 8)
        square = innovation.square()
        earlier = lagged[..., -1], lagged[..., -min(self.stride, LAGS)]
        own = torch.stack([*earlier, predicted, innovation, square / 4, square.log1p(), last[1]], 2)
        length, count = predicted.shape
        clock = self.clock[places, None].expand(-1, count, -1)
        return torch.cat([own, inputs.expand(length, -1, -1), clock], 2)

    def _law(
        self,
        m: int,
        inputs: Tensor,
        features: Tensor,
        places: slice,
        state: list[Tensor] | None = None,
    ) -> tuple[ScalarLaw, list[Tensor] | None]:
        """Return member m's distributions of the L × B innovations, and the LSTM's final state.

        Args:
            m: The index of the member.
            inputs: (B, inputs). The standardised θ and conditions.
            features: (L, B, F). The result of `_features`.
            places: The L positions in the sequence.
            state: The LSTM's hidden and cell state before them. By default both are zero.
        """
        w, channels = {k: v[m] for k, v in self.weights.items()}, self._channels[places]
        length, count, _ = features.shape
        # What depends on the inputs alone is computed once for each sequence.
        context = silu(pad(inputs, (0, 1), value=1.0) @ w["context"].T) @ w["modulation"].T
        entering, shifts = (context + w["embedding"][channels, None]).tensor_split(
            [len(w["first"])], 2
        )
        seen = silu(features @ w["first"].T + entering)
        if "memory" in w:
            state = state or [seen.new_zeros(1, count, seen.shape[2])] * 2
            matrices = [w["entry"], w["memory"], w["gates"][0], torch.zeros_like(w["gates"][0])]
            # has_biases, num_layers, dropout, train, bidirectional, batch_first
            options = True, 1, 0.0, torch.is_grad_enabled(), False, False
            memory, *state = torch.lstm(seen, state, in_one_block(matrices), *options)
            seen = torch.cat([memory, seen], 2)
        hidden = silu(seen @ w["second"].T + shifts)
        hidden = silu(nn.functional.linear(hidden, w["third"], w["shift"][0]))
        hidden = torch.cat([hidden, features], 2)
        outputs = w["last"] @ hidden.flatten(0, 1).T
        if "own" in w:  # each channel adds its own term to the location and the log scale
            own = torch.bmm(w["own"][channels].view(length, 2, -1), hidden.mT)
            outputs = outputs + pad(own.transpose(0, 1).flatten(1), (0, 0, 0, len(outputs) - 2))
        has_atom = self.has_atom[:, places, None].expand(-1, -1, count).flatten(1)
        return ScalarLaw(outputs, has_atom), state

    def _terms(self, members: range, inputs: Tensor, values: Tensor, places: slice) -> Tensor:
        """Return the log density, or log probability, of each value: (len(members), L, B).

        Args:
            members: The members to evaluate.
            inputs: (B, f). The standardised θ.
            values: (B, 1 or 3, given + D). The standardised sequences, with their conditions first.
            places: The L positions to evaluate.
        """
        given = self.sequence.given
        inputs = torch.cat([inputs, values[:, 0, :given]], 1)
        values = values[..., given:].permute(1, 2, 0)
        lagged = pad(values[0], (0, 0, LAGS, -1)).unfold(0, LAGS, 1)[places]
        values, predicted = values[:, places], self._predicted(inputs, lagged, places)
        scales = self.scales[self._channels[places], None]
        innovations = (values - predicted) / scales
        atoms = atom_numbers(values[-1])
        last = pad(torch.stack([innovations[0], (atoms >= 0).float()]), (0, 0, 1, -1))
        features = self._features(inputs, lagged, predicted, last, places)
        innovations, is_cell = innovations.flatten(1), (values[-1] > values[len(values) // 2])
        terms = []
        for m in members:
            law = self._law(m, inputs, features, places)[0]
            density = law.log_density(innovations[0])
            term = density.view_as(predicted) - scales.log()
            if len(values) == 3:
                mass = law.log_mass(innovations[1], innovations[2], density)
                term = mass.view_as(term).where(is_cell, term)
            if len(self.has_atom):
                mass = law.log_atom(atoms.clamp_min(0).flatten())
                term = mass.view_as(term).where(atoms >= 0, term)
            # In training, add the gradient of the bonus (see `_NORMAL_BONUS`), but not its value.
            if self.weights["last"].requires_grad:
                bonus = self.occam * (2 * law.log_normal_share).exp().view_as(term) / 2
                term = term + bonus - bonus.detach()
            terms.append(term)
        return torch.stack(terms) + math.log(math.tau) / 2

    def each(self, inputs: Tensor, values: Tensor) -> Tensor:
        """Return each member's log likelihood (M, T, n) of each trial.

        Args:
            inputs: (n, f). The standardised θ.
            values: (n, T, 1 or 3, given + D). The data as `Columns` standardises them. If the first
                axis has length one, the same data are evaluated at every θ.
        """
        if compiled := self.twin(inputs) and kernels("emulation.compiled.members", inputs):
            return compiled.log_probs(self, inputs, values)
        n, trials = len(inputs), values.shape[1]
        size, parts = max(32, chunk_size(_VALUES, values) // values.shape[3]), []
        for pairs in torch.arange(n * trials, device=inputs.device).split(size):
            rows = pairs // trials
            own = values[rows % len(values), pairs % trials]
            parts.append(self._terms(range(self.members), inputs[rows], own, slice(None)).sum(1))
        return torch.cat(parts, 1).view(-1, n, trials).mT

    def total(self, inputs: Tensor, values: Tensor, weights: Tensor) -> Tensor:
        """Return the sum (M, n) of `each` over the trials, with `weights` (n or 1, T)."""
        return (self.each(inputs, values) * weights.T).sum(1)

    def generate(
        self, inputs: Tensor, columns: Columns, conditions: Tensor, generator: torch.Generator
    ) -> Tensor:
        """Return the first member's draw (n, given + D) at each θ, in the data's units.

        Args:
            inputs: (n, f). The standardised θ.
            columns: The scales of the data.
            conditions: (n, given). The conditions in the data's units, which each draw begins with.
            generator: The source of the random draws.
        """
        given, count = self.sequence.given, len(inputs)
        inputs = torch.cat([inputs, columns[:given](conditions)[:, 0]], 1)
        lagged, last = inputs.new_zeros(1, count, LAGS), inputs.new_zeros(2, 1, count)
        made, state = [conditions.to(columns.centre)], None
        for t in range(len(self._channels)):
            place, scale = slice(t, t + 1), self.scales[self._channels[t : t + 1]]
            column = columns[given + t : given + t + 1]
            predicted = self._predicted(inputs, lagged, place)
            features = self._features(inputs, lagged, predicted, last, place)
            law, state = self._law(0, inputs, features, place, state)
            innovations, atoms = law.sample(generator)
            made.append(column.inverse((predicted + scale * innovations).T, atoms[:, None]))
            value = column.standard(made[-1]).T
            lagged = torch.cat([lagged[..., 1:], value[..., None]], 2)
            last = torch.stack([(value - predicted) / scale, (atoms[None] >= 0).float()])
        return torch.cat(made, 1)

    # The rest of this class implements `steps.Trainable`, which documents it.

    clips = True
    starts_fitted = False  # the first law is skewed, in the same way for every member
    occam = _NORMAL_BONUS  # the compiled kernel reads the bonus under this name

    @property
    def rate(self) -> float:
        length = min(max(len(self._channels), _SHORT_LENGTH), _WINDOW)
        return _RATE * math.sqrt(_SHORT_LENGTH / length)

    def batch_shape(self, trials: int, batch: int) -> tuple[int, int]:
        """Return the rows in a batch, rounded up to a multiple of 16, and the trials of each."""
        length = min(len(self._channels), _WINDOW)
        sequences = min(
            max(_FEWEST_SEQUENCES, _VALUES_FOR_A_ROW * batch // length), _MOST_SEQUENCES
        )
        trials = max(1, min(trials, sequences // batch))
        return -(-sequences // trials // 16) * 16, trials

    def window(self, step: int | None) -> tuple[int, int, int]:
        """Return the part of the sequence that a training step sees; all of it if `step` is None.

        The windows are scattered over the sequence. Those that would stick out are moved inside,
        so that the values at both ends are learned about as often as the others.

        Returns:
            The index of the first value, the number of values, and the number of leading ones among
                them that do not count in the loss.
        """
        if step is None:
            return 0, len(self._channels), 0
        length = min(len(self._channels), _WINDOW)
        spare = len(self._channels) - length
        # A large prime scatters the windows.
        first = min(max(step * 7_919 % (spare + length) - length // 2, 0), spare)
        return first, length, _BURN_IN if first else 0

    def log_probs(self, inputs: Tensor, values: Tensor, step: int) -> Tensor:
        (first, length, burn_in), trials = self.window(step), values.shape[2]

        def of_member(m: int) -> Tensor:
            own = inputs[m].repeat_interleave(trials, 0), values[m].flatten(0, 1)
            terms = self._terms(range(m, m + 1), *own, slice(first, first + length))
            return terms[0, burn_in:].sum(0).view(-1, trials)

        return torch.stack([of_member(m) for m in range(self.members)])

    def twin(self, inputs: Tensor) -> ModuleType | None:
        return kernels("emulation.compiled.recurrent", inputs)

    def decay(self, rows: float) -> float:
        return _DECAY * min(100, _AT_VALUES / max(rows * len(self._channels), 1)) ** 0.6

    def decaying(self) -> list[int]:
        """Return how many leading columns of each weight stack get weight decay.

        The biases and the direct path from the features to the outputs get none.
        """
        exceptions = {
            "embedding": 0,
            "gates": 0,
            "shift": 0,
            "last": self.weights["third"].shape[1],
        }
        return [exceptions.get(name, stack.shape[2]) for name, stack in self.weights.items()]

    def before_training(self, weights: list[Tensor]) -> None:
        """Do nothing: the initial mixture already has heavy tails."""


def fit_recurrent(
    examples: Dataset,
    sequence: Sequence,
    columns: Columns,
    effort: TrainingBudget,
    generator: torch.Generator,
) -> Recurrent:
    """Return an autoregressive ensemble, trained on the examples.

    Args:
        examples: The simulations, standardised by `columns`.
        sequence: The channel and step of each column.
        columns: The scales of the data, which tell the atoms of each column.
        effort: The training budget. A final training adapts its steps to the sequence's length.
        generator: The source of the initial weights and of the batches.
    """
    generator = on_device(generator, examples.inputs.device)
    effort = _for_length(effort, len(sequence.channels))
    ridge = fit_ridge(examples, sequence.channels, sequence.given)
    has_atom = columns.has_atom[:, sequence.given :]
    layers = _initial_layers(ridge.slopes, has_atom, effort, generator)
    model = Recurrent(
        sequence, ridge.slopes, ridge.scales, has_atom, layers, None, ridge.interactions
    )
    train(model, examples, effort, generator)
    return model


def _for_length(effort: TrainingBudget, length: int) -> TrainingBudget:
    """Return the budget with more steps for a long sequence, up to what can be afforded."""
    if not effort.is_final:
        return effort
    steps = effort.steps * max(1, length / _USUAL_LENGTH) ** 0.25
    return replace(effort, steps=round(min(steps, _MOST_STEPS * effort.growth)))


def _initial_layers(
    coefficients: Tensor, has_atom: Tensor, effort: TrainingBudget, generator: torch.Generator
) -> dict[str, Tensor]:
    """Return the initial weights by name, each a stack of one matrix for each member.

    A sequence of up to three values gets no LSTM, because each value's features already hold the
    two values before it.

    Args:
        coefficients: (C, LAGS + inputs + 1). The ridge regressions, which give the sizes, the dtype
            and the device.
        has_atom: (A, D). Which atoms each column has.
        effort: The budget, which gives the number of members and the growth of the layers.
        generator: The source of the random weights.
    """
    channels, outputs = len(coefficients), coefficients.new_tensor(first_outputs(len(has_atom)))
    inputs, has_memory = coefficients.shape[1] - LAGS - 1, has_atom.shape[1] > 3
    features = inputs + OWN_FEATURES + _CLOCK_FEATURES
    state, hidden = (round(size * effort.growth / 8) * 8 for size in (_STATE, _HIDDEN))
    state = state if has_memory else hidden

    def drawn(rows: int, columns: int, sd: float) -> Tensor:
        return coefficients.new_empty(effort.members, rows, columns).normal_(
            0, sd, generator=generator
        )

    layers = {
        "context": drawn(hidden, inputs + 1, inputs**-0.5),
        "modulation": drawn(state + hidden, hidden, 0.3 * hidden**-0.5),
        "first": drawn(state, features, features**-0.5),
        "embedding": drawn(channels, state + hidden, 0.3),
        "second": drawn(hidden, 2 * state if has_memory else state, state**-0.5),
        "third": drawn(hidden, hidden, 1.3 * hidden**-0.5),
        "shift": drawn(1, hidden, 0.3),
        "last": coefficients.new_zeros(effort.members, len(outputs), hidden + features),
    }
    layers["last"][..., -_CLOCK_FEATURES] = outputs  # the constant feature acts as the bias
    if channels > 1:
        layers["own"] = coefficients.new_zeros(effort.members, channels, 2 * (hidden + features))
    if has_memory:
        # The gates' biases make the units start as running means, over one to twenty values.
        spans = torch.linspace(-1, 3, state, dtype=coefficients.dtype, device=coefficients.device)
        layers["gates"] = pad(torch.cat([-spans, spans]), (0, 2 * state)).repeat(
            effort.members, 1, 1
        )
        layers["entry"] = drawn(4 * state, state, state**-0.5)
        layers["memory"] = drawn(4 * state, state, 0.5 * state**-0.5)
    return layers
