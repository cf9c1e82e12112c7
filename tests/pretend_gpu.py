"""A CUDA device for machines that have none. It computes on the CPU, and keeps a GPU's rules.

A tensor is on the device if its storage bears a mark, so views and `.data` follow it. `_Functions`
sees Python's calls: it reports and changes devices. `_Kernels` sees every operation, those of a
backward pass too: it refuses to mix devices, marks the results and counts.

It cannot show CUDA's choice of kernels, their rounding, memory or speed. An `autograd.Function` is
checked operation by operation, but it sees its tensors' `device` as `cpu`.
"""

from collections import Counter
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import torch
from pytorch_lightning.loops import _FitLoop
from torch import Tensor
from torch._C import _functorch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

NAME = "Pretend GPU"
_CPU, _GPU = torch.device("cpu"), torch.device("cuda", 0)
_aten = torch.ops.aten
# CUDA takes their indices from the host too.
_INDEXING = {_aten.index, _aten.index_put, _aten.index_put_, _aten._index_put_impl_}
# The host needs a value, or the size of the result, before it can go on.
_WAITING_TAGS = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
_CHECKED_ON_HOST = {_aten._linalg_check_errors, _aten._linalg_eigh, _aten._linalg_svd}


class DeviceMistake(RuntimeError):
    """What a real GPU would refuse."""


class PretendGpu(ExitStack):
    """Inside `with PretendGpu() as gpu:`, PyTorch has one CUDA device.

    `gpu.counts` holds its `kernels`, the `uploads` to it, and the `waits` for it, of which each
    download is one. A mistake that the code catches is raised again at the end of the block,
    since a run would otherwise just fall back to a slower path.
    """

    def __init__(self):
        super().__init__()
        self.counts, self.mistakes = Counter(), []
        #: Whether the running call has inputs on the device. Its own temporaries are then there.
        self.is_working = False

    def __enter__(self):
        for context in (*_patches(), _Functions(self), _Kernels(self)):
            self.enter_context(context)
        return self

    def __exit__(self, kind, *details):
        super().__exit__(kind, *details)
        if self.mistakes and kind is None:
            raise self.mistakes[0]

    @contextmanager
    def rounds(self):
        """A list that gets the counts of each round. The first has the run's set-up too."""
        rounds, end = [], _FitLoop.on_advance_end

        def end_and_count(loop):
            end(loop)
            rounds.append(self.counts.copy())
            self.counts.clear()

        with patch.object(_FitLoop, "on_advance_end", end_and_count):
            yield rounds

    def refuse(self, message):
        self.mistakes.append(DeviceMistake(message))
        raise self.mistakes[-1]

    def count_transfer(self, to_gpu):
        self.counts["uploads" if to_gpu else "waits"] += 1


class _Functions(TorchFunctionMode):
    def __init__(self, gpu):
        super().__init__()
        self._gpu = gpu

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = getattr(function, "__name__", ""), dict(kwargs or {})
        if name == "__get__":
            asks_for_device = getattr(function.__self__, "__name__", "") == "device"
            return _GPU if asks_for_device and _is_on_gpu(args[0]) else function(*args)
        if name in ("to", "cpu", "cuda", "type_as"):
            return self._move(name, *args, **kwargs)
        if name == "_parse_to":
            return function(*args, **kwargs)
        uses_gpu = any(map(_is_on_gpu, _tensors(args, kwargs)))
        if uses_gpu and name in ("numpy", "__array__", "to_mkldnn") and not kwargs.get("force"):
            self._gpu.refuse(f"{name} needs a tensor on the host.")
        if uses_gpu and name in ("numpy", "tolist"):
            self._gpu.count_transfer(to_gpu=False)
        to_gpu = uses_gpu if kwargs.get("device") is None else _is_cuda(kwargs["device"])
        if _is_cuda(kwargs.get("device")):
            kwargs["device"] = _CPU
        generator = kwargs.get("generator")
        if generator is not None and (generator.device == _GPU) != to_gpu:
            self._gpu.refuse(f"{name} has a generator of another device.")
        if name in ("tensor", "as_tensor", "asarray", "new_tensor"):
            with torch._C._DisableTorchDispatch():
                made = function(*args, **kwargs)
            return self._placed(_marked(made, uses_gpu and name != "new_tensor"), to_gpu)
        was_working, self._gpu.is_working = self._gpu.is_working, to_gpu
        try:
            result = function(*args, **kwargs)
        finally:
            self._gpu.is_working = was_working
        return _marked(result, False) if uses_gpu and not to_gpu else result

    def _move(self, name, tensor, *args, **kwargs):
        if name in ("cpu", "cuda"):
            return self._placed(tensor, name == "cuda")
        copy = kwargs.pop("copy", False)
        device, dtype, _, layout = torch._C._nn._parse_to(*args, **kwargs)
        to_gpu = _is_on_gpu(tensor) if device is None else _is_cuda(device)
        if args and isinstance(args[0], Tensor):
            to_gpu = _is_on_gpu(args[0])
        layout = layout or torch.preserve_format
        converted = tensor.to(_CPU if to_gpu else device, dtype, copy=copy, memory_format=layout)
        return self._placed(converted, to_gpu)

    def _placed(self, tensor, to_gpu):
        if _is_on_gpu(tensor) == to_gpu:
            return tensor
        self._gpu.count_transfer(to_gpu)
        return _marked(tensor.clone(), to_gpu)


class _Kernels(TorchDispatchMode):
    def __init__(self, gpu):
        super().__init__()
        self._gpu = gpu

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # Nothing is compiled, and guarding each operation against it is slow.

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs, operation = kwargs or {}, function.overloadpacket
        with torch._C.DisableTorchFunction():
            given = _tensors(args, kwargs)
            uses_gpu = any(map(_is_on_gpu, given))
            if uses_gpu and operation is not _aten.set_:
                self._check_and_count(function, args, given)
            result = function(*args, **kwargs)
            is_temporary = self._gpu.is_working and not given
            if (uses_gpu or is_temporary) and operation is not _aten.copy_:
                for tensor in _tensors(result):
                    _marked(tensor, True)
            return result

    def _check_and_count(self, function, args, given):
        gpu, operation = self._gpu, function.overloadpacket
        on_host = [tensor for tensor in given if not _is_on_gpu(tensor)]
        if operation is _aten.copy_ and on_host:
            gpu.count_transfer(to_gpu=_is_on_gpu(args[0]))
            return
        waits = operation in _CHECKED_ON_HOST or not _WAITING_TAGS.isdisjoint(function.tags)
        if operation in _INDEXING and _is_on_gpu(args[0]):
            indices = _tensors(args[1])
            waits = any(index.dtype == torch.bool and _is_on_gpu(index) for index in indices)
            gpu.counts["uploads"] += sum(not _is_on_gpu(index) for index in indices)
            on_host = [tensor for tensor in _tensors(args[2:]) if not _is_on_gpu(tensor)]
        # A single number may stay on the host, unless it is to be overwritten.
        written = given[0] if function._schema.is_mutable else None
        if any(tensor is written or (tensor.ndim and tensor.numel()) for tensor in on_host):
            places = [f"{'cuda' if _is_on_gpu(t) else 'cpu'}{list(t.shape)}" for t in given]
            gpu.refuse(f"{function} mixes devices: {', '.join(places)}.")
        gpu.counts["kernels"] += not function.is_view
        gpu.counts["waits"] += waits


class _AnyGenerator(type(torch.Generator)):
    def __instancecheck__(cls, instance):
        return isinstance(instance, torch._C.Generator)


class _Generator(torch.Generator, metaclass=_AnyGenerator):
    """A CPU's generator that claims the device it was asked for."""

    device = _CPU

    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        self.device = _GPU if _is_cuda(device) else _CPU


def _patches():
    """What PyTorch and Lightning ask about a GPU, and how its tensors are saved and loaded."""
    generator, memory = _Generator("cuda"), 2**36
    answers = {
        "is_available": True,
        "is_bf16_supported": True,
        "is_current_stream_capturing": False,
        "device_count": 1,
        "current_device": 0,
        "get_device_name": NAME,
        "get_device_capability": (9, 0),
        "mem_get_info": (memory, memory),
        **dict.fromkeys(("memory_reserved", "memory_allocated"), 0),
        **dict.fromkeys(("init", "set_device", "synchronize", "empty_cache", "manual_seed_all")),
    }
    for name, answer in answers.items():
        yield patch.object(torch.cuda, name, lambda *_, answer=answer, **__: answer)
    yield patch.multiple(
        torch.cuda,
        default_generators=(generator,),
        get_rng_state=lambda *_: generator.get_state(),
        set_rng_state=lambda state, *_: generator.set_state(state),
    )
    yield patch.object(torch, "Generator", _Generator)
    yield patch.object(torch.optim.Optimizer, "_accelerator_graph_capture_health_check")
    # On the class, since no function mode is active inside an `autograd.Function`.
    is_cpu = property(lambda tensor: not (_is_on_gpu(tensor) or tensor.is_meta))
    yield patch.multiple(Tensor, is_cpu=is_cpu, is_cuda=property(_is_on_gpu))

    def location(storage):
        return str(_GPU) if getattr(storage, "is_on_gpu", False) else None

    def restore(storage, location):
        storage.is_on_gpu = location.startswith("cuda")
        return storage if storage.is_on_gpu else None

    registry = [(0, location, restore), *torch.serialization._package_registry]
    yield patch.object(torch.serialization, "_package_registry", registry)


def _storage(tensor):
    with torch._C.DisableTorchFunction():
        while _functorch.is_functorch_wrapped_tensor(tensor):
            tensor = _functorch.get_unwrapped(tensor)
        is_dense = tensor.layout == torch.strided and not torch.nn.parameter.is_lazy(tensor)
        return tensor.untyped_storage() if is_dense and not tensor.is_meta else None


def _is_on_gpu(tensor):
    return getattr(_storage(tensor), "is_on_gpu", False)


def _marked(tensor, is_on_gpu):
    if (storage := _storage(tensor)) is not None:
        storage.is_on_gpu = is_on_gpu
    return tensor


def _is_cuda(device):
    return isinstance(device, int) or (device is not None and torch.device(device).type == "cuda")


def _tensors(*nested):
    found = []
    for item in nested:
        if isinstance(item, Tensor):
            found.append(item)
        elif isinstance(item, list | tuple | dict):
            found += _tensors(*(item.values() if isinstance(item, dict) else item))
    return found
