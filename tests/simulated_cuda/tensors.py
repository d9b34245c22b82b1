"""Host tensors that report a CUDA device. A caller cannot move a CSR tensor to that device."""

import torch

from . import rules
from .rules import HOST

KEYS = torch._C.DispatchKey


class SimulatedTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host, device):
        is_dense = host.layout == torch.strided
        strides = (
            {"strides": host.stride(), "storage_offset": host.storage_offset()} if is_dense else {}
        )
        self = cls._make_wrapper_subclass(
            cls, host.shape, dtype=host.dtype, layout=host.layout, device=device, **strides
        )
        torch._C._set_conj(self, host.is_conj())
        torch._C._set_neg(self, host.is_neg())
        self.host = host
        return self

    def __repr__(self):
        return f"{self.host} on {self.device}"

    def __format__(self, spec):
        return format(self.item(), spec) if self.ndim == 0 else repr(self)

    def __reduce_ex__(self, protocol):
        return torch.Tensor.to, (self.detach().cpu(), self.device)

    def numpy(self, *, force=False):
        if force:
            return self.cpu().numpy(force=True)
        raise TypeError(f"can't convert {self.device} device type tensor to numpy")

    def tolist(self):
        return self.detach().cpu().tolist()

    def data_ptr(self):
        return self.host.data_ptr()

    def untyped_storage(self):
        return self.host.untyped_storage()

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return run(operation, *args, **(kwargs or {}))


def map_nested(function, value):
    if type(value) in (list, tuple):
        return type(value)([map_nested(function, item) for item in value])
    return function(value)


def on_host(value):
    return value.host if type(value) is SimulatedTensor else value


def run(operation, *args, **kwargs):
    """Check an operation as CUDA would, run it on the host, and wrap its outputs."""
    name = operation.overloadpacket.__name__
    leaves = []
    map_nested(leaves.append, (*args, *kwargs.values()))
    tensors = [t for t in leaves if isinstance(t, torch.Tensor)]
    source = next((t.device for t in tensors if t.is_cuda), HOST)
    target = args[0].device if name == "copy_" else kwargs.get("device") or source
    target = torch.device("cuda", 0) if target == torch.device("cuda") else target
    if name != "copy_":
        rules.raise_if_cuda_would(operation, name, args, tensors)
    if target != HOST and any(type(value) is torch.Generator for value in leaves):
        raise RuntimeError("Expected a 'cuda' device type for generator but found 'cpu'")
    host_kwargs = {key: map_nested(on_host, value) for key, value in kwargs.items()}
    if host_kwargs.get("device"):
        host_kwargs["device"] = HOST
    with (  # Torch has switched these off, and composite kernels need them.
        torch._C._SetExcludeDispatchKeyGuard(KEYS.Conjugate, False),
        torch._C._SetExcludeDispatchKeyGuard(KEYS.Negative, False),
    ):
        out = operation(
            *rules.shuffle_atomic_additions(name, map_nested(on_host, args)), **host_kwargs
        )
    rules.scramble_unspecified_output(name, args, out)
    written = {id(on_host(t)): t for t in tensors} if operation._schema.is_mutable else {}

    def wrap(result):
        if not isinstance(result, torch.Tensor):
            return result
        if (original := written.get(id(result))) is None:
            return SimulatedTensor(result, target) if target.type == "cuda" else result
        if (
            original.shape != result.shape
        ):  # `out=` or an operation such as `unsqueeze_` resized it.
            original.data = SimulatedTensor(result, target)
        return original

    return map_nested(wrap, out)
