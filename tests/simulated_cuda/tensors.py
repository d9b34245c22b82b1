"""Tensors that say they are on a card. A CSR tensor that the caller puts there is not supported."""

import torch

from . import rules
from .rules import HOST

KEYS = torch._C.DispatchKey


class OnCard(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host, device):
        is_dense = host.layout == torch.strided
        place = (
            {"strides": host.stride(), "storage_offset": host.storage_offset()} if is_dense else {}
        )
        self = cls._make_wrapper_subclass(
            cls, host.shape, dtype=host.dtype, layout=host.layout, device=device, **place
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


def each(function, value):
    if type(value) in (list, tuple):
        return type(value)([each(function, item) for item in value])
    return function(value)


def on_host(value):
    return value.host if type(value) is OnCard else value


def run(operation, *args, **kwargs):
    name, given = operation.overloadpacket.__name__, []
    each(given.append, (*args, *kwargs.values()))
    tensors = [t for t in given if isinstance(t, torch.Tensor)]
    source = next((t.device for t in tensors if t.is_cuda), HOST)
    target = args[0].device if name == "copy_" else kwargs.get("device") or source
    target = torch.device("cuda", 0) if target == torch.device("cuda") else target
    if name != "copy_":
        rules.refuse(operation, name, args, tensors)
    if target != HOST and any(type(value) is torch.Generator for value in given):
        raise RuntimeError("Expected a 'cuda' device type for generator but found 'cpu'")
    named = {key: each(on_host, value) for key, value in kwargs.items()}
    if named.get("device"):
        named["device"] = HOST
    with (  # torch has switched these off, and composite kernels need them
        torch._C._SetExcludeDispatchKeyGuard(KEYS.Conjugate, False),
        torch._C._SetExcludeDispatchKeyGuard(KEYS.Negative, False),
    ):
        out = operation(*rules.in_any_order(name, each(on_host, args)), **named)
    rules.make_untidy(name, args, out)
    written = {id(on_host(t)): t for t in tensors} if operation._schema.is_mutable else {}

    def wrapped(result):
        if not isinstance(result, torch.Tensor):
            return result
        if (own := written.get(id(result))) is None:
            return OnCard(result, target) if target.type == "cuda" else result
        if own.shape != result.shape:  # `out=` was resized, or by `unsqueeze_` and the like
            own.data = OnCard(result, target)
        return own

    return each(wrapped, out)
