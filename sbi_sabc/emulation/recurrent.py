"""An autoregressive density with a hidden state:  p(x | θ) = Π_t p(x_t | x_<t, θ).

The D columns are one sequence of single values. A ridge regression on θ and the last few values
predicts each, and an LSTM gives the law of what that leaves, the *innovation*. Columns of one
*channel* share their scale, their regression and their embedding: all steps of a stationary series
do, and unlike columns each have their own.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from types import ModuleType

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu

from sbi_sabc.compiling import kernels
from sbi_sabc.emulation.network import frozen
from sbi_sabc.emulation.scalar_law import ScalarLaw, first_outputs
from sbi_sabc.emulation.scales import Columns, atom_numbers
from sbi_sabc.emulation.training import FIRST_SHARED_FOLD, Dataset, TrainingBudget, train
from sbi_sabc.simulation.seeding import on_device
from sbi_sabc.statistics.scaling import some

LAGS = 12  # of the ridge regression
OWN_FEATURES, _CLOCK_FEATURES = 7, 5
_STATE, _HIDDEN = 16, 32  # units of the LSTM, and of the layers after it
_RATE = 0.01
_DECAY, _AT_VALUES = 0.1, 50_000  # the weight decay at so many training values; it fades with more
# Training gains this times half the squared share of the first normal law. A mixture that only
# mimics a normal law has other tails, and real data that reach into those would tell. The pull
# fades with the share, or it would blur edges.
_OCCAM = 0.01
_VALUES_FOR_A_ROW = 10  # in a batch, for each row that one of a plain network has
_MOST_SEQUENCES = 1_024  # in a batch
_USUAL_LENGTH, _MOST_STEPS = 16, 1_100  # longer sequences get more steps, up to these
_WINDOW, _RUN_IN = 512, 64  # longer sequences are learned from windows, less their first values
_FEWEST_SEQUENCES = 16  # in a batch
_VALUES = 2**13  # at a time, so that the activations stay in the cache


@dataclass(frozen=True)
class Sequence:
    """Where each of D columns stands: its channel, and the step of the series at which it is.

    The first `given` columns come before these. They are conditions, and have no law.
    """

    channels: Tensor  # (D,)
    steps: Tensor  # (D,)
    given: int = 0

    @classmethod
    def of_columns(cls, count: int, given: int = 0) -> "Sequence":
        each = torch.arange(count - given, device="cpu")
        return cls(each, each, given)

    def clock(self) -> Tensor:
        """(D, 5): a constant, the time, two fading marks of the start, and the gap before."""
        steps = self.steps.float()
        gaps = steps.diff(prepend=steps[:1] - 1).log1p() - math.log(2)
        marks = (-steps / 1.5).exp(), (-steps / 8).exp()
        return torch.stack([steps * 0 + 1, 2 * steps / steps[-1].clamp_min(1) - 1, *marks, gaps], 1)

    @property
    def stride(self) -> int:
        """How many values back the same quantity of the step before is; at least two."""
        return max(2, int((self.steps == self.steps[0]).sum()))


class Recurrent(nn.Module):
    """M members. Values are standardised by `Columns`, and densities lack its constant √(2π).

    Args:
        sequence: The columns' places.
        slopes: (C, lags + inputs + 1): each channel's ridge regression.
        scales: (C,): the spread of its innovations.
        has_atom: (A, D): the recurring values that each column has.
        layers: Stacks of M matrices by name.
    """

    def __init__(
        self,
        sequence: Sequence,
        slopes: Tensor,
        scales: Tensor,
        has_atom: Tensor,
        layers: dict[str, Tensor],
        history: dict[str, list[float]] | None = None,
    ) -> None:
        super().__init__()
        self.sequence, self.slopes, self.scales, self.has_atom = sequence, slopes, scales, has_atom
        self.weights = nn.ParameterDict({name: frozen(w) for name, w in layers.items()})
        self.history = defaultdict(list, history or {})
        self._channels = sequence.channels.to(slopes.device)
        self.clock, self.stride = sequence.clock().to(slopes.device), sequence.stride

    @property
    def layers(self) -> dict[str, Tensor]:
        return dict(self.weights)

    @property
    def members(self) -> int:
        return len(self.weights["first"])

    def member_weights(self, m: int) -> list[Tensor]:
        return [stack[m, None] for stack in self.weights.values()]

    def member(self, m: int) -> "Recurrent":
        layers = dict(zip(self.weights, self.member_weights(m % self.members), strict=True))
        return Recurrent(self.sequence, self.slopes, self.scales, self.has_atom, layers)

    def _predicted(self, inputs: Tensor, lagged: Tensor, places: slice) -> Tensor:
        """(L, B): the regression on inputs (B, f) and on the values (L, B, lags) before each."""
        slopes = self.slopes[self._channels[places]]
        own = torch.addmm(slopes[:, -1:], slopes[:, LAGS:-1], inputs.T)
        return own + torch.bmm(lagged, slopes[:, :LAGS, None])[..., 0]

    def _features(
        self, inputs: Tensor, lagged: Tensor, predicted: Tensor, last: Tensor, places: slice
    ) -> Tensor:
        """(L, B, F), where `last` (2, L, B) has the innovation before each and whether it was an
        atom."""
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
        """Member m's laws of the L × B innovations, and its state after them."""
        w, channels = {k: v[m] for k, v in self.weights.items()}, self._channels[places]
        length, count, _ = features.shape
        # What follows from the inputs alone is worked out once for a sequence.
        context = silu(pad(inputs, (0, 1), value=1.0) @ w["context"].T) @ w["modulation"].T
        entering, shifts = (context + w["embedding"][channels, None]).tensor_split(
            [len(w["first"])], 2
        )
        seen = silu(features @ w["first"].T + entering)
        if "memory" in w:
            state = state or [seen.new_zeros(1, count, seen.shape[2])] * 2
            matrices = [w["entry"], w["memory"], w["gates"][0], torch.zeros_like(w["gates"][0])]
            options = True, 1, 0.0, torch.is_grad_enabled(), False, False  # one plain layer
            memory, *state = torch.lstm(seen, state, matrices, *options)
            seen = torch.cat([memory, seen], 2)
        hidden = silu(seen @ w["second"].T + shifts)
        hidden = silu(nn.functional.linear(hidden, w["third"], w["shift"][0]))
        hidden = torch.cat([hidden, features], 2)
        outputs = w["last"] @ hidden.flatten(0, 1).T
        if "own" in w:  # each channel's own part of the location and the scale
            own = torch.bmm(w["own"][channels].view(length, 2, -1), hidden.mT)
            outputs = outputs + pad(own.transpose(0, 1).flatten(1), (0, 0, 0, len(outputs) - 2))
        has_atom = self.has_atom[:, places, None].expand(-1, -1, count).flatten(1)
        return ScalarLaw(outputs, has_atom), state

    def _terms(self, members: range, inputs: Tensor, values: Tensor, places: slice) -> Tensor:
        """(members, L, B): the log density or mass of each value (B, 1 or 3, given + D)."""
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
            if self.weights["last"].requires_grad:  # a pull that leaves the value as it is
                pull = self.occam * (2 * law.log_normal_share).exp().view_as(term) / 2
                term = term + pull - pull.detach()
            terms.append(term)
        return torch.stack(terms) + math.log(math.tau) / 2

    def each(self, inputs: Tensor, values: Tensor) -> Tensor:
        """(M, T, n) for inputs (n, f) and values (n, T, 1 or 3, D), or (1, T, ...) for all rows."""
        if compiled := self.twin(inputs) and kernels("emulation.compiled.members", inputs):
            return compiled.log_probs(self, inputs, values)
        n, trials = len(inputs), values.shape[1]
        size, parts = max(32, _VALUES // values.shape[3]), []
        for pairs in torch.arange(n * trials, device=inputs.device).split(size):
            rows = pairs // trials
            own = values[rows % len(values), pairs % trials]
            parts.append(self._terms(range(self.members), inputs[rows], own, slice(None)).sum(1))
        return torch.cat(parts, 1).view(-1, n, trials).mT

    def total(self, inputs: Tensor, values: Tensor, weights: Tensor) -> Tensor:
        """(M, n): the same, summed over the trials with `weights` (n or 1, T)."""
        return (self.each(inputs, values) * weights.T).sum(1)

    def generate(
        self, inputs: Tensor, columns: Columns, conditions: Tensor, generator: torch.Generator
    ) -> Tensor:
        """(n, given + D) in the data's units, by the first member, after the `conditions`."""
        given, count = self.sequence.given, len(inputs)
        inputs = torch.cat([inputs, columns[:given](conditions)[:, 0]], 1)
        lagged, last = inputs.new_zeros(1, count, LAGS), inputs.new_zeros(2, 1, count)
        made, state = [conditions.to(columns.centre)], None
        for t in range(len(self._channels)):
            place, scale = slice(t, t + 1), self.scales[self._channels[t]]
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

    # What `train` needs.

    rate, clips, occam = _RATE, True, _OCCAM

    def batch_shape(self, trials: int, batch: int) -> tuple[int, int]:
        length = min(len(self._channels), _WINDOW)
        sequences = min(
            max(_FEWEST_SEQUENCES, _VALUES_FOR_A_ROW * batch // length), _MOST_SEQUENCES
        )
        trials = max(1, min(trials, sequences // batch))
        return -(-sequences // trials // 16) * 16, trials

    def window(self, step: int | None) -> tuple[int, int, int]:
        """The first value that a step of the training sees, how many, and how many first ones of
        those do not count. Outside a training, all are seen."""
        if step is None:
            return 0, len(self._channels), 0
        length = min(len(self._channels), _WINDOW)
        spare = len(self._channels) - length
        first = step * 7_919 % spare + 1 if spare and step % 4 else 0
        return first, length, _RUN_IN if first else 0

    def log_probs(self, inputs: Tensor, values: Tensor, step: int) -> Tensor:
        (first, length, run_in), trials = self.window(step), values.shape[2]

        def of_member(m: int) -> Tensor:
            own = inputs[m].repeat_interleave(trials, 0), values[m].flatten(0, 1)
            terms = self._terms(range(m, m + 1), *own, slice(first, first + length))
            return terms[0, run_in:].sum(0).view(-1, trials)

        return torch.stack([of_member(m) for m in range(self.members)])

    def twin(self, inputs: Tensor) -> ModuleType | None:
        return kernels("emulation.compiled.recurrent", inputs)

    def decay(self, rows: float) -> float:
        return _DECAY * min(10, _AT_VALUES / max(rows * len(self._channels), 1)) ** 0.6

    def decaying(self) -> list[int]:
        """All but the biases, and the path from the features straight to the outputs."""
        spared = {"embedding": 0, "gates": 0, "shift": 0, "last": self.weights["third"].shape[1]}
        return [spared.get(name, stack.shape[2]) for name, stack in self.weights.items()]

    def before_training(self, weights: list[Tensor]) -> None:
        """Its first laws have heavy tails already."""


def fit_recurrent(
    examples: Dataset,
    sequence: Sequence,
    columns: Columns,
    effort: TrainingBudget,
    generator: torch.Generator,
) -> Recurrent:
    generator = on_device(generator, examples.inputs.device)
    effort = _for_length(effort, len(sequence.channels))
    slopes, scales = _ridge(examples, sequence)
    has_atom = columns.has_atom[:, sequence.given :]
    layers = _first_layers(slopes, has_atom, effort, generator)
    model = Recurrent(sequence, slopes, scales, has_atom, layers)
    train(model, examples, effort, generator)
    return model


def _for_length(effort: TrainingBudget, length: int) -> TrainingBudget:
    """Return the budget with more steps for a long sequence, which has more to teach."""
    if not effort.is_final:
        return effort
    longer = effort.steps * (length / _USUAL_LENGTH) ** 0.25
    steps = max(effort.steps, round(min(longer, _MOST_STEPS * effort.growth)))
    return replace(effort, steps=steps)


def _ridge(examples: Dataset, sequence: Sequence) -> tuple[Tensor, Tensor]:
    """Each channel's slopes and its innovations' spread, from near rows that none holds out."""
    usable = (
        (examples.weights == 1) & (examples.folds >= FIRST_SHARED_FOLD) & examples.present[:, 0]
    )
    usable = usable if usable.sum() >= 5 else examples.present[:, 0]
    rows = some(usable.nonzero()[:, 0], max(200, 200_000 // len(sequence.channels)))
    given, values = sequence.given, examples.values[rows, 0]
    inputs = torch.cat([examples.inputs[rows], values[:, 0, :given]], 1)
    y, has_law = values[:, 0, given:].T, atom_numbers(values[:, -1, given:].T) < 0
    lagged = pad(y, (0, 0, LAGS, -1)).unfold(0, LAGS, 1)
    parts = lagged, inputs.expand(len(y), -1, -1), torch.ones_like(y)[..., None], y[..., None]
    design = (torch.cat(parts, 2) * has_law[..., None]).double()
    channels = sequence.channels.to(y.device)
    shares = (channels == channels.unique()[:, None]).double()
    gram = torch.einsum("cd,dij->cij", shares, design.mT @ design)
    left, right, count = gram[:, :-1, :-1].clone(), gram[:, :-1, -1], gram[:, -2, -2]
    left.diagonal(0, 1, 2).add_(0.5)
    slopes = torch.linalg.solve(left, right)
    squares = gram[:, -1, -1] - (slopes * right).sum(1)
    variances = (squares + 0.1) / (count - left.shape[1] / 2).clamp_min(1)
    return slopes.float(), variances.clamp(1e-6, 4).sqrt().float()


def _first_layers(
    slopes: Tensor, has_atom: Tensor, effort: TrainingBudget, generator: torch.Generator
) -> dict[str, Tensor]:
    """Up to three values need no memory: each sees the two before it."""
    channels, outputs = len(slopes), slopes.new_tensor(first_outputs(len(has_atom)))
    inputs, has_memory = slopes.shape[1] - LAGS - 1, has_atom.shape[1] > 3
    features = inputs + OWN_FEATURES + _CLOCK_FEATURES
    state, hidden = (round(size * effort.growth / 8) * 8 for size in (_STATE, _HIDDEN))
    state = state if has_memory else hidden

    def drawn(rows: int, columns: int, sd: float) -> Tensor:
        return slopes.new_empty(effort.members, rows, columns).normal_(0, sd, generator=generator)

    layers = {
        "context": drawn(hidden, inputs + 1, inputs**-0.5),
        "modulation": drawn(state + hidden, hidden, 0.3 * hidden**-0.5),
        "first": drawn(state, features, features**-0.5),
        "embedding": drawn(channels, state + hidden, 0.3),
        "second": drawn(hidden, 2 * state if has_memory else state, state**-0.5),
        "third": drawn(hidden, hidden, 1.3 * hidden**-0.5),
        "shift": drawn(1, hidden, 0.3),
        "last": slopes.new_zeros(effort.members, len(outputs), hidden + features),
    }
    layers["last"][..., -_CLOCK_FEATURES] = outputs  # the clock's constant
    if channels > 1:
        layers["own"] = slopes.new_zeros(effort.members, channels, 2 * (hidden + features))
    if has_memory:  # the units begin as running means, over anything from one value to twenty
        spans = torch.linspace(-1, 3, state, dtype=slopes.dtype, device=slopes.device)
        layers["gates"] = pad(torch.cat([-spans, spans]), (0, 2 * state)).repeat(
            effort.members, 1, 1
        )
        layers["entry"] = drawn(4 * state, state, state**-0.5)
        layers["memory"] = drawn(4 * state, state, 0.5 * state**-0.5)
    return layers
