"""The strict interpreter sees the faults that it is there for."""

import pytest
import torch

if torch.cuda.is_available():
    pytest.skip("it is for CPU tensors", allow_module_level=True)
triton = pytest.importorskip("triton")
tl = triton.language


@triton.jit
def reverse(values, spacing, HAS_BARRIER: tl.constexpr):
    values += tl.program_id(0) * spacing
    read = tl.load(values + tl.arange(0, 4))
    if HAS_BARRIER:
        tl.debug_barrier()
    tl.store(values + 3 - tl.arange(0, 4), read)


def test_a_sound_program_runs():
    reverse[(2,)](values := torch.arange(8.0), 4, True)
    assert values.tolist() == [3, 2, 1, 0, 7, 6, 5, 4]


@pytest.mark.parametrize(
    ("spacing", "has_barrier", "fault"),
    [(4, False, "no barrier"), (3, True, "between two programs"), (5, True, "outside")],
)
def test_a_fault_is_seen(spacing, has_barrier, fault):
    with pytest.raises(Exception, match=fault):
        reverse[(2,)](torch.arange(16.0)[:8], spacing, has_barrier)
