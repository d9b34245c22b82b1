"""How CUDA differs from a CPU: what it refuses, and what it leaves to chance."""

import torch

HOST = torch.device("cpu")
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}  # Indices may be on the host.
NO_INTEGERS = {"mm", "bmm", "addmm", "baddbmm", "baddbmm_", "mv", "dot"}
ATOMIC = {"scatter_add", "scatter_add_", "index_add", "index_add_"}
_order = torch.Generator().manual_seed(0)


def raise_if_cuda_would(operation, name, args, tensors):
    """Raise CUDA's errors. As in torch's own device checks, only a scalar may be on the host."""
    if name in INDEXING:
        if any(t is not None and t.device not in (HOST, args[0].device) for t in args[1]):
            raise RuntimeError(
                "indices should be either on cpu or on the same device as the tensor"
            )
        tensors = [args[0], *[t for t in args[2:3] if t.ndim]]
    elif torch.Tag.pointwise in operation.tags or name.startswith(
        ("masked_fill", "fill", "index_fill")
    ):
        written = args[0] if operation._schema.is_mutable else None
        tensors = [t for t in tensors if t.ndim or t.is_cuda or t is written]
    if len(devices := {t.device for t in tensors}) > 1:
        raise RuntimeError(f"Expected all tensors to be on the same device: {operation}, {devices}")
    if name in NO_INTEGERS and not (args[0].is_floating_point() or args[0].is_complex()):
        raise RuntimeError(f"{name}_cuda not implemented for {args[0].dtype}")
    if needs_a_compiler(name, args):
        raise RuntimeError(f"Failed to find C compiler, for {name} of {args[0].shape}")


def needs_a_compiler(name, args):
    """Return whether torch would run it by Triton, whose launcher needs a C compiler.

    The other overrides in torch/_native/ops, of topk, scatter_add, rms_norm and _foreach_mm, act
    only if an optional package of NVIDIA's is installed, and those need no C compiler.
    """
    if name != "bmm" or args[0].is_complex():
        return False
    return args[0].shape[2] == 1 and args[0].numel() > 0 and args[1].numel() > 0


def shuffle_atomic_additions(name, args):
    """Return the arguments with their terms shuffled, since GPU threads add in no fixed order."""
    if name not in ATOMIC or args[2].ndim == 0:
        return args
    target, dim, index, values = args
    along = dim if name.startswith("scatter") else 0
    order = torch.randperm(index.shape[along], generator=_order, device=HOST)
    return target, dim, index.index_select(along, order), values.index_select(dim, order)


def scramble_unspecified_output(name, args, out):
    """Change the parts of an output that torch leaves unspecified, but a CPU makes predictable."""
    if "empty" in name and out.layout == torch.strided and out.is_floating_point():
        out.fill_(torch.nan)
    elif name == "linalg_cholesky_ex":
        out[0].masked_fill_((out[1] != 0)[..., None, None], torch.nan)
    elif name == "topk" and args[4:] == (False,):  # This is sorted=False.
        for part in out:
            part.copy_(part.flip(args[2]))
