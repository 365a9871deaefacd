"""A stand-in for a GPU: tensors stay on the CPU, but carry a label and obey a GPU's rules."""

import contextlib
import functools

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from sbi_sabc.statistics.adam import Adam

DEVICE, CPU = torch.device("cuda:1"), torch.device("cpu")
_READS = set("item tolist __bool__ __int__ __float__ __index__".split())
_SIZED_BY_DATA = set("nonzero unique masked_select".split())
# These take tensors from anywhere.
_MIXING = set("copy_ __set__ _has_compatible_shallow_copy_type _parse_to expand_as view_as".split())
_Generator = torch.Generator


def is_labelled(tensor):
    return getattr(tensor.untyped_storage(), "on_stand_in", False)


def _label(values):
    for tensor in tree_leaves(values):
        if isinstance(tensor, torch.Tensor):
            tensor.untyped_storage().on_stand_in = True
    return values


def _is_device(device):
    if torch.device(device).type != "cuda":
        return False
    assert torch.device(device).index in (None, DEVICE.index), f"{device} is not the current card"
    return True


class _AnyGenerator(type(_Generator)):
    def __instancecheck__(cls, instance):
        return isinstance(instance, _Generator)


class Generator(_Generator, metaclass=_AnyGenerator):
    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        self.on_stand_in = _is_device(device)


class StandIn(TorchFunctionMode):
    """Fails when two devices meet. Counts the host's `waits`, and the `operations` on each side."""

    def __init__(self):
        super().__init__()
        self.waits, self.operations = 0, {True: 0, False: 0}

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = function.__name__, dict(kwargs or {})
        if name == "__get__":
            return self._attribute(function, args[0])
        if name in ("to", "cpu"):
            return self._moved(name, args, kwargs)
        tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
        there = any(map(is_labelled, tensors))
        if name in _MIXING:
            return function(*args, **kwargs)
        if kwargs.get("device") is not None:
            there, kwargs["device"] = _is_device(kwargs["device"]), CPU
            self._check_generator(name, kwargs, there)
            made = function(*args, **kwargs)
            made = made.clone() if name == "as_tensor" and is_labelled(made) != there else made
            return _label(made) if there else made
        self._check_generator(name, kwargs, there)
        if there:
            self._check(name, args, tensors)
        made = function(*args, **kwargs)
        self.operations[there] += isinstance(made, torch.Tensor)
        return _label(made) if there else made

    def _check(self, name, args, tensors):
        assert name not in ("numpy", "__array__"), "NumPy cannot read a device's memory"
        indices = tree_leaves(args[1]) if name in ("__getitem__", "__setitem__") else []
        masks = any(getattr(index, "dtype", None) == torch.bool for index in indices)
        self.waits += masks or name in _READS | _SIZED_BY_DATA
        # Indices and the value of an assignment are copied to the device.
        needed = tensors[:1] if indices or name.startswith("new_") else tensors
        assert all(is_labelled(t) or not t.ndim for t in needed), f"two devices meet in {name}"

    @staticmethod
    def _check_generator(name, kwargs, there):
        if kwargs.get("generator") is not None:
            own = getattr(kwargs["generator"], "on_stand_in", False)
            assert own == there, f"{name} got the generator of another device"

    @staticmethod
    def _attribute(getter, tensor):
        name, value = getattr(getter.__self__, "__name__", ""), getter(tensor)
        if not is_labelled(tensor):
            return value
        return {"device": DEVICE, "is_cuda": True, "is_cpu": False}.get(name, _label(value))

    def _moved(self, name, args, kwargs):
        tensor, given = args[0], [*args[1:], *kwargs.values()]
        was = there = is_labelled(tensor)
        dtype = tensor.dtype
        for value in [CPU] if name == "cpu" else given:
            if isinstance(value, torch.Tensor):
                there, dtype = is_labelled(value), value.dtype
            elif isinstance(value, str | torch.device):
                there = _is_device(value)
            elif isinstance(value, torch.dtype):
                dtype = value
        self.waits += was and not there
        moved = tensor.to(dtype, copy=kwargs.get("copy", False) or was != there)
        return _label(moved) if there else moved


def _unwatched(function):
    @functools.wraps(function)
    def call(*args, **kwargs):
        with torch._C.DisableTorchFunction():
            return function(*args, **kwargs)

    return call


@contextlib.contextmanager
def stand_in(monkeypatch):
    """A machine with two cards, of which the second is current."""
    monkeypatch.setattr(torch, "Generator", Generator)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: DEVICE.index)
    monkeypatch.setattr("sbi.inference.posteriors.base_posterior.process_device", str)
    monkeypatch.setattr("sbi.inference.potentials.base_potential.process_device", str)
    # These sort tensors by their true device, in compiled code.
    for owner, name in ((Adam, "step"), (torch.nn.utils, "clip_grad_norm_")):
        monkeypatch.setattr(owner, name, _unwatched(getattr(owner, name)))
    with StandIn() as mode:
        yield mode
