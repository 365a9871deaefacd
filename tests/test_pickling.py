"""What a saved file holds of the user's objects, and which files it may replace."""

import os
import pickle
import sys
from pathlib import Path

import pytest
import torch
from helpers import X_O, sabc

from sbi_sabc import SABC
from sbi_sabc.simulation import pickling

QUICK = {"num_simulations": 300, "refine": False, "statistics": "identity"}


def from_script(code):
    """Return the `simulator` that this code defines, as a script's is: not importable."""
    names = {"__name__": "__main__"}
    exec(code, names)
    return names["simulator"]


@pytest.mark.parametrize(
    "lines",
    [
        "from os import environ\nread = lambda name: environ[name]",
        "import os\nread = os.environ.get",
        "import os\nread = lambda name, known=os.environb: known[name.encode()].decode()",
        "import os\nENV = dict(os.environ, OWN='1')\nread = lambda name: ENV['OWN'] and ENV[name]",
    ],
)
def test_a_saved_file_holds_no_environment_variable(lines, monkeypatch):
    monkeypatch.setenv("A_TOKEN", "made-up-for-this-test")
    monkeypatch.setenv("SHIFT", "1")
    inference = sabc(from_script(f"{lines}\nsimulator = lambda t: t + float(read('SHIFT'))"))
    for owner, name in ((inference, "trainer"), (inference.build_posterior(), "posterior")):
        owner.save(name)
        content = Path(name).read_bytes()
        assert b"made-up-for-this-test" not in content and b"A_TOKEN" not in content
    monkeypatch.setenv("SHIFT", "2")
    assert SABC.load("trainer")._simulator.function(0) == 2


FACADE = """
import sys, types, torch
class Facade(types.ModuleType):
    pass
def noisy(theta):
    return theta + 0.1 * torch.randn_like(theta)
sys.modules[__name__].__class__ = Facade
"""


def test_a_module_with_a_class_of_its_own_saves_and_runs_on_workers(tmp_path, monkeypatch):
    Path("with_facade.py").write_text(FACADE)
    monkeypatch.syspath_prepend(tmp_path)
    simulator = from_script("import with_facade\nsimulator = lambda t: with_facade.noisy(t)")
    options = QUICK | {"simulation_batch_size": 16}
    sabc(simulator, num_workers=2, **options).save("trainer")
    on_workers = SABC.load("trainer").sample((5,), X_O)
    assert torch.equal(on_workers, sabc(simulator, **options).sample((5,), X_O))


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are lazy from Python 3.14 on")
def test_an_annotation_may_name_what_only_a_type_checker_imports():
    simulator = from_script(
        "def simulator(theta: Absent, *, rng: Absent = None) -> Absent:\n"
        "    return theta.numpy() + rng.normal(size=theta.shape)"
    )
    copy = pickle.loads(pickling.for_workers(simulator))
    assert torch.equal(*(sabc(f, **QUICK).sample((5,), X_O) for f in (simulator, copy)))


def test_save_replaces_only_a_trainer_or_a_posterior():
    class Mine(SABC):
        pass

    inference = sabc()
    posterior = inference.build_posterior()
    Path("data.csv").write_text("theta,x\n1,2\n")
    Path("both.pkl").write_bytes(pickle.dumps([inference, "and my notes"]))
    Path("array.pkl").write_bytes(pickle.dumps(X_O.numpy()))
    torch.save({"object": posterior, "weights": X_O}, "model.pt")
    for name in os.listdir():
        before = Path(name).read_bytes()
        for owner in (inference, posterior):
            with pytest.raises(ValueError, match="is not a saved trainer or posterior"):
                owner.save(name)
        assert Path(name).read_bytes() == before

    Path("folder").mkdir()
    with pytest.raises(ValueError, match="not a plain file"):
        inference.save("folder")
    Path("own").touch()
    for owner in (inference, posterior, posterior, inference, Mine(), Mine()):
        owner.save("own")
    assert type(SABC.load("own")).__name__ == "Mine"
