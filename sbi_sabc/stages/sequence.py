"""A run, from top to bottom.

Each stage is a function from its own state to the next one, and takes one step: a batch of
simulations, a sweep or a fit. It returns its own kind of state for as long as it has work left.

Without a simulator there is nothing to ask for, so a table of appended rows begins at `Concluding`.
"""

from sbi_sabc.annealing.moves import Randomness
from sbi_sabc.problem.problem import Problem
from sbi_sabc.stages.anneal import anneal
from sbi_sabc.stages.check import check
from sbi_sabc.stages.decision import conclude
from sbi_sabc.stages.emulators import Emulators, RunEmulators
from sbi_sabc.stages.exact import temper
from sbi_sabc.stages.prepare import prepare
from sbi_sabc.stages.rounds import aim, draw
from sbi_sabc.stages.state import (
    Aiming,
    Annealing,
    Checking,
    Concluding,
    Drawing,
    Preparing,
    State,
    Surveying,
    Tempering,
)
from sbi_sabc.stages.survey import survey


def step(
    state: State, problem: Problem, rng: Randomness, emulators: Emulators | None = None
) -> State:
    """Return the next state. Without a simulator, `emulators` have learned from the table."""
    match state:
        case Surveying():  # Draw from the prior.
            return survey(state, problem, rng)
        case Preparing():  # Fix the statistics and energies, and pick the first population.
            return prepare(state, problem, rng)
        case Annealing():  # The paper's sweeps. With refine=False, the rounds are skipped.
            return anneal(state, problem, rng)
        case Tempering():  # In their place, if the noise is known: sweeps on the likelihood itself.
            return temper(state, problem, rng)
        case Aiming():  # A round begins: learn from the table where to simulate.
            return aim(state, problem, rng)
        case Drawing():  # Simulate there, and go back to aim the next round.
            return draw(state, problem, rng)
        case Concluding():  # Choose the method, and find the posterior and its error.
            return conclude(state, problem, emulators or RunEmulators(state, problem), rng)
        case Checking():  # Simulate from it. Leave out what the model cannot fit.
            return check(state, problem, emulators or RunEmulators(state, problem), rng)
    return state
