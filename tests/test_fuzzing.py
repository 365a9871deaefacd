"""Whatever a file holds, its reader gives a result or a ValueError, in bounded time and memory."""

import copyreg
import json
import os
import pickle
import random
import resource
import signal
import traceback
import warnings
from pathlib import Path

import psutil
import pytest
import safetensors.torch
from safetensors import safe_open

from sbi_sabc import SABC, Result
from sbi_sabc.storage import files
from sbi_sabc.tasks import load_record

FIXTURES = Path(__file__).parent / "data"
SCRAPS = [*'",;\t\n\r .-/e#\0', "1e999", "NaN", "9" * 500, "1749-13-40", "\ufeff", '"\n', "Jan"]
ODD_VALUES = [None, -1, 0, 2**62, 1e-300, float("nan"), "", [], {}, {"tensor": "0"}, [[]], True]


def survives(read, make, count):
    """In a child with 2 GB more and 10 s for each file. Some must be read, and some refused."""
    if child := os.fork():
        return os.waitpid(child, 0)[1] == 0
    try:
        limit, outcomes = psutil.Process().memory_info().vms + 2**31, set()
        resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
        warnings.simplefilter("ignore")
        for seed in range(count):
            Path("fuzzed").write_bytes(make(random.Random(seed)))
            signal.alarm(10)
            try:
                outcomes.add(bool(str(read("fuzzed"))))
            except ValueError as error:
                assert "fuzzed" in str(error)
                outcomes.add(False)
        assert outcomes == {True, False}
    except BaseException:
        os.write(2, f"seed {seed}\n{traceback.format_exc()}".encode())
        os._exit(1)
    os._exit(0)


def test_the_record_reader():
    def make(rng):
        line = rng.choice(["{},{}", "{}-01-01;{}", '{} "a b" {}', "{}.5; {}; -1; -1;1"])
        text = "\n".join(line.format(1750 + i, i % 11) for i in range(rng.choice([0, 1, 3, 240])))
        for _ in range(rng.choice([0, 1, 3, 200])):
            at = rng.randrange(len(text) + 1)
            text = text[:at] + rng.choice(SCRAPS) + text[at + rng.randrange(3) :]
        data = text.encode(rng.choice(["utf-8", "utf-16", "utf-32-be"]))
        return data[: -rng.randrange(4) or None] if rng.random() < 0.9 else rng.randbytes(999)

    assert survives(load_record, make, 300)


def places(tree):
    for key in range(len(tree)) if isinstance(tree, list) else tree:
        yield tree, key
        if isinstance(tree[key], list | dict):
            yield from places(tree[key])


def mutations(path):
    """A maker of files like this one, each with one odd value and the right checksum."""
    tensors = safetensors.torch.load_file(path)
    with safe_open(path, "pt") as file:
        header = file.metadata()

    def make(rng):
        tree = json.loads(header["state"])
        holder, key = rng.choice(list(places(tree)))
        holder[key] = rng.choice([*ODD_VALUES, {"tensor": rng.choice(sorted(tensors))}])
        text = json.dumps(tree)
        changes = {"state": text, "sha256": files._checksum(text, tensors)}
        return safetensors.torch.save(tensors, header | changes)

    return make


@pytest.mark.parametrize("version", ["version_1", "version_2"])
@pytest.mark.long
def test_the_loader_of_files_whose_checksum_is_right(version):
    assert survives(Result.load, mutations(FIXTURES / version / "plain.sabc"), 200)


def test_the_loader_of_trainers_whose_checksum_is_right():
    content = SABC.load(FIXTURES / "version_2" / "trainer_learned.pkl").__getstate__()["file"]
    Path("payload").write_bytes(content)

    class Trainer:
        def __init__(self, content):
            self.content = content

        def __reduce__(self):
            return copyreg._reconstructor, (SABC, object, None), {"file": self.content}

    mutated = mutations(Path("payload"))
    assert survives(SABC.load, lambda rng: pickle.dumps(Trainer(mutated(rng))), 100)
