"""Work on several threads, sorting and ranks, and Adam."""

import threading
from itertools import count

import pytest
import torch
from helpers import X_O, sabc
from hypothesis import given
from hypothesis import strategies as st

from sbi_sabc.statistics.adam import Adam
from sbi_sabc.statistics.ordering import ordered, ranks
from sbi_sabc.threads import borrowed_threads, in_turns, shares


@pytest.fixture
def two_threads():
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


@given(st.lists(st.integers(0, 20), max_size=6), st.integers(1, 4))
def test_every_job_is_done_once_and_in_its_order(lengths, threads):
    done = [[] for _ in lengths]
    in_turns([map(own.append, range(n)) for own, n in zip(done, lengths, strict=True)], threads)
    assert done == [list(range(n)) for n in lengths]


def test_jobs_take_turns():
    done = []
    in_turns([map(done.append, name * 2) for name in "abc"], 1)
    assert "".join(done) == "abcabc"


@pytest.mark.parametrize("in_helper", [False, True])
def test_an_interrupt_in_any_thread_ends_endless_jobs(in_helper, two_threads):
    before, both = threading.active_count(), threading.Barrier(2, timeout=30)

    def job():
        both.wait()
        if in_helper != (threading.current_thread() is caller):
            raise KeyboardInterrupt
        yield from count()

    caller = threading.current_thread()
    with pytest.raises(KeyboardInterrupt), borrowed_threads() as threads:
        in_turns([job(), job()], threads)
    assert threading.active_count() == before and torch.get_num_threads() == 2


@given(st.integers(0, 200), st.integers(1, 9), st.integers(1, 17))
def test_shares_cover_their_range(size, threads, multiple):
    parts = shares(size, threads, multiple)
    assert [i for part in parts for i in range(size)[part]] == list(range(size))
    assert len(parts) <= threads and all(part.start % multiple == 0 for part in parts)


@pytest.mark.long
def test_a_run_on_two_threads_repeats(two_threads):
    def bent(theta):
        return theta + theta.sin() + 0.1 * torch.randn_like(theta).exp()

    first, second = (sabc(bent, num_simulations=500).sample((100,), X_O + 0.15) for _ in range(2))
    assert torch.equal(first, second)


@given(st.integers(1, 50), st.integers(1, 4), st.integers(1, 100))
def test_ranks_and_order_with_ties(rows, columns, levels):
    x = torch.randint(levels, (rows, columns), generator=torch.Generator().manual_seed(rows)) / 2
    below_less_above = (x[:, None] - x).sign().sum(1).double()
    torch.testing.assert_close(ranks(x), below_less_above / rows)
    assert torch.equal(ordered(x), x.sort(0).values)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_adam_takes_torchs_steps(dtype):
    own, theirs, unused = (torch.ones(3, dtype=dtype, requires_grad=True) for _ in range(3))
    ours, reference = Adam([unused, own]), torch.optim.Adam([theirs], 0.1)
    for target in torch.randn(20, 3):
        reference.zero_grad()
        sum((each - target).abs().square().sum() for each in (own, theirs)).backward()
        ours.step(0.1)
        reference.step()
    torch.testing.assert_close(own, theirs)
    assert (unused == 1).all()
