"""Seeds for code that draws from global generators, as most simulators and priors do."""

import functools
import random
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from sbi_sabc.simulation.closures import reachable, signature_of

_DEPTH = 8  # references from the simulator to a generator
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random, torch.Generator)


def nth_seed(seed: int, n: int) -> int:
    """Return the `n`th seed of the stream that `seed` names.

    torch and NumPy keep 32 bits of a seed, so random seeds would repeat after some 10^5
    batches. A step by an odd constant visits all 2^32 values first.
    """
    start = (seed + 1) * 0x9E3779B97F4A7C15 % 2**64
    start = (start ^ start >> 31) * 0xBF58476D1CE4E5B9 % 2**64 >> 32
    return (start + n * 0x9E3779B1) % 2**32


def seed_globals(seed: int) -> None:
    """Seed the global generators of torch, NumPy and Python."""
    torch.default_generator.manual_seed(seed)  # torch.manual_seed is far slower
    if torch.cuda.is_initialized():
        torch.cuda.manual_seed_all(seed)
    np.random.seed(seed ^ 0x5BD1E995)  # the same seed would give NumPy torch's bits
    random.seed(seed)


def seed_generators(generators: Sequence[Any], seed: int) -> None:
    """Seed generator objects in place, each with a stream of its own."""
    for i, generator in enumerate(generators):
        own = nth_seed(seed, i)
        if isinstance(generator, np.random.Generator):
            generator.bit_generator.state = type(generator.bit_generator)(own).state
        elif isinstance(generator, torch.Generator):
            generator.manual_seed(own)
        else:
            generator.seed(own)


def find_generators(function: Any) -> list[Any]:
    """Return the generator objects that a callable holds in closures, globals or attributes.

    Every worker gets a copy of them, and unseeded copies would all repeat the same noise.
    """
    held = reachable(function, _DEPTH)
    found: list[Any] = [
        item
        for item in held
        if isinstance(item, _GENERATORS) and not isinstance(item, random.SystemRandom)
    ]
    is_global = (np.random.mtrand._rand, random.random.__self__, torch.default_generator)  # type: ignore[attr-defined]
    found = [item for item in found if not any(item is other for other in is_global)]
    uses_numba = any(type(item).__module__.startswith("numba.") for item in held)
    return [*found, _NumbaGenerators()] if uses_numba else found


class _NumbaGenerators:
    """Compiled code draws from generators of its own, which only compiled code can seed."""

    def seed(self, seed: int) -> None:
        _compiled_seeder()(seed)


@functools.cache
def _compiled_seeder() -> Callable[[int], None]:
    import numba

    def seeder(seed: int) -> None:
        np.random.seed(seed)
        random.seed(seed ^ 0x5BD1E995)

    return numba.njit(seeder)


def seed_argument(function: Callable) -> str | None:
    """Return the name of the simulator's argument rng, seed or generator, if it has no value."""
    try:
        parameters = list(signature_of(function).parameters.values())[1:]
    except (TypeError, ValueError):
        return None
    for parameter in parameters:
        is_open = parameter.default is None or parameter.default is parameter.empty
        if parameter.name in ("rng", "seed", "generator") and is_open:
            return parameter.name
    return None


def randomness(keyword: str | None, seed: int, device: torch.device) -> dict[str, Any]:
    """Return that argument by its name: a NumPy generator, an integer or a torch generator."""
    if keyword is None:
        return {}
    own = nth_seed(seed, -1)
    if keyword == "generator":
        return {keyword: torch.Generator(device).manual_seed(own)}
    return {keyword: np.random.default_rng(own) if keyword == "rng" else own}


@contextmanager
def seeded(seed: int | None = None) -> Iterator[None]:
    """Seed the global generators, and put them back as they were on leaving."""
    states = torch.get_rng_state(), np.random.get_state(), random.getstate()
    cuda = torch.cuda.get_rng_state_all() if torch.cuda.is_initialized() else None
    try:
        if seed is not None:
            seed_globals(seed % 2**32)
        yield
    finally:
        torch.set_rng_state(states[0])
        np.random.set_state(states[1])
        random.setstate(states[2])
        if cuda is not None:
            torch.cuda.set_rng_state_all(cuda)


def draw_seed(generator: torch.Generator | None = None) -> int:
    """Draw a seed; by default from torch's global generator, which `torch.manual_seed` sets."""
    return int(torch.randint(2**31, (), generator=generator, device="cpu"))


def on_device(generator: torch.Generator, device: torch.device | str) -> torch.Generator:
    """Return the CPU `generator` itself, or for another device a new one seeded from it."""
    if torch.device(device).type == "cpu":
        return generator
    return torch.Generator(device).manual_seed(draw_seed(generator))
