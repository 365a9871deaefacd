"""A stand-in for a GPU: tensors stay on the CPU, but carry a label and obey a GPU's rules."""

import contextlib
import functools

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from sbi_sabc.statistics.adam import Adam

DEVICE, CPU = torch.device("cuda:1"), torch.device("cpu")
# The host waits for the device when it needs a value, or the size of a result.
_READS = set("item tolist __bool__ __int__ __float__ __index__ __format__ equal allclose".split())
_SIZED_BY_DATA = set("nonzero argwhere unique unique_consecutive masked_select bincount".split())
# These read the solver's status, in order to raise an error. Their `_ex` variants do not.
_CHECKED = set(
    "cholesky cholesky_inverse cholesky_solve eig eigh eigvals eigvalsh inv inverse lstsq "
    "lu_factor matrix_rank pinv pinverse solve svd svdvals".split()
)
_FROM_DATA = {"tensor", "as_tensor", "new_tensor"}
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


def _makes_the_host_wait(name, args, kwargs):
    if name == "repeat_interleave":
        return torch.is_tensor(args[-1 if len(args) == 1 else 1]) and "output_size" not in kwargs
    if name == "where":
        return len(args) + len(kwargs) == 1
    return name in _READS | _SIZED_BY_DATA or name.removeprefix("linalg_") in _CHECKED


def _is_nondeterministic(name, args, kwargs):
    """Whether the manual of `torch.use_deterministic_algorithms` says that CUDA refuses it."""
    has_more = len(args) + len(kwargs) > 1
    if name in ("cumsum", "cumsum_"):
        return args[0].is_floating_point()
    if name in ("median", "nanmedian", "bincount"):  # along an axis, or with weights
        return has_more and "minlength" not in kwargs
    if name == "multinomial":  # with replacement, it takes a cumulative sum
        return kwargs.get("replacement", args[2:3] == (True,))
    return name in ("kthvalue", "histc", "put_", "nll_loss", "cross_entropy", "grid_sample")


def _is_one_block(tensors):
    place = tensors[0].untyped_storage().data_ptr()
    for tensor in tensors:
        if tensor.data_ptr() != place or not tensor.is_contiguous():
            return False
        place += tensor.nbytes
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
    """Fails when two devices meet, and on what CUDA refuses under deterministic algorithms.

    Attributes:
        waits: How often the host has waited for a result of the device.
        uploads: The blocking copies to the device. Each waits for all work that is queued there.
        queued_uploads: The copies with `non_blocking=True`, which do not.
        operations: The operations on the device (True) and on the host (False).
    """

    def __init__(self):
        super().__init__()
        self.waits = self.uploads = self.queued_uploads = 0
        self.operations = {True: 0, False: 0}

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = function.__name__, dict(kwargs or {})
        if name == "__get__":
            return self._attribute(function, args[0])
        if name in ("to", "cpu"):
            return self._moved(name, args, kwargs)
        tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
        there = any(map(is_labelled, tensors))
        if name == "copy_" and isinstance(args[1], torch.Tensor) and args[1].ndim:
            self._count_copy(is_labelled(args[1]), is_labelled(args[0]), kwargs)
        if name in _FROM_DATA:
            data = args[1] if name == "new_tensor" else args[0]
            was = isinstance(data, torch.Tensor) and is_labelled(data)
            goes = there if kwargs.get("device") is None else _is_device(kwargs["device"])
            self._count_copy(was, goes, kwargs)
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
            self._check(name, args, kwargs, tensors)
        made = function(*args, **kwargs)
        self.operations[there] += isinstance(made, torch.Tensor)
        return _label(made) if there else made

    def _check(self, name, args, kwargs, tensors):
        assert name not in ("numpy", "__array__"), "NumPy cannot read a device's memory"
        indices = tree_leaves(args[1]) if name in ("__getitem__", "__setitem__") else []
        if torch.are_deterministic_algorithms_enabled():
            assert not _is_nondeterministic(name, args, kwargs), f"{name} is not deterministic"
        if name == "lstm":
            assert _is_one_block(args[2]), "cuDNN wants the weights in one block, in their order"
        self.waits += _makes_the_host_wait(name, args, kwargs)
        if indices:
            self._count_indexing(args)
        # Indices and the value of an assignment are copied to the device.
        needed = tensors[:1] if indices or name.startswith("new_") else tensors
        assert all(is_labelled(t) or not t.ndim for t in needed), f"two devices meet in {name}"

    def _count_copy(self, was_there, is_there, kwargs):
        self.waits += was_there and not is_there
        if is_there and not was_there:
            self.queued_uploads += kwargs.get("non_blocking", False)
            self.uploads += not kwargs.get("non_blocking", False)

    def _count_indexing(self, args):
        indices = args[1] if isinstance(args[1], tuple) else (args[1],)
        tensors = [index for index in indices if isinstance(index, torch.Tensor)]
        # A mask is turned into indices, and a single index into a Python number.
        self.waits += any(is_labelled(t) and (t.dtype == torch.bool or not t.ndim) for t in tensors)
        arrays = [i for i in indices if isinstance(i, list) or getattr(i, "ndim", 0)]
        self.uploads += sum(not (torch.is_tensor(i) and is_labelled(i)) for i in arrays)
        for value in args[2:]:  # a number fills a slice, but goes to scattered places as a tensor
            is_there = torch.is_tensor(value) and is_labelled(value)
            self.uploads += not is_there and bool(arrays or getattr(value, "ndim", 0))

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
        self._count_copy(was, there, kwargs)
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
