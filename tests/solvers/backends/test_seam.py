"""The order of back ends, the splitter that they share, and the kernel's boundary."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsparse_hb as hb
from tests.conftest import on
from tests.helpers import draw, relative_error
from torchsparse_hb.native.call import Call
from torchsparse_hb.solvers import solve
from torchsparse_hb.solvers.arguments import check_problems
from torchsparse_hb.solvers.backends import Backend, tallying
from torchsparse_hb.solvers.backends.tensor.driver import Driver
from torchsparse_hb.solvers.engine.splitter import Footprint, Task, in_parts


class EvenRows(Backend):
    """Claims x = 0 for them, and skips the others."""

    name = "even"
    accepts = staticmethod(lambda algorithm, problems, settings: settings.keep == "best")

    def footprint(self, rows=None):
        return Footprint()

    def solve(self, matrices, rows):
        self.answers.status[rows[rows % 2 == 0]] = hb.Status.MAX_ITER


def test_what_a_back_end_skips_or_refuses_goes_to_the_next(monkeypatch):
    A, x, y = draw(30, 40, 2, batch=(5,))
    monkeypatch.setattr(solve, "BACKENDS", (EvenRows, solve.TensorPath))
    with tallying() as given:
        found = hb.htp(A, y, 2)
    assert given == {"even": 5, "tensor": 2} and found.status.tolist() == [3, 0, 3, 0, 3]
    assert relative_error(found.x[1::2], x[1::2]).max() < 1e-9
    assert hb.htp(A, y, 2, keep="last").converged.all()


def test_a_problem_that_all_skip_does_not_pass_for_solved(monkeypatch):
    monkeypatch.setattr(solve, "BACKENDS", (EvenRows,))
    with pytest.raises(RuntimeError, match="no back end solved problem 1"):
        hb.htp(np.eye(3), np.ones((5, 3)), 1)


def test_a_test_that_names_the_kernel_fails_without_it():
    with pytest.raises(AssertionError, match="did not run"), on("kernel"):
        hb.htp(np.eye(3), np.ones(3), 1, callback=lambda _: None)


@given(
    st.integers(1, 6), st.integers(1, 30), st.integers(1, 9000), st.integers(1, 9), st.booleans()
)
def test_each_problem_is_solved_once_within_the_budget(count, each, budget, room, has_gaps):
    problems = check_problems(torch.ones(count, 1, 2, 3), torch.ones(count, each, 2), 1)
    wanted = np.arange(count * each) % 3 > 0 if has_gaps else None
    times = np.zeros(count * each, int)

    class Counting(Task):
        def __init__(self, share):
            self.share = share

        def footprint(self, rows=None):
            return Footprint(problem=100, matrix=1000)

        def solve(self, matrices, rows):
            assert set(rows // each) <= set(matrices)
            assert len(matrices) == 1 or 1000 * len(matrices) <= budget / 2
            assert len(rows) == 1 or 100 * len(rows) <= max(
                budget - 1000 * len(matrices), budget / 2
            )
            times[rows] += 1
            if len(rows) > room:
                raise torch.cuda.OutOfMemoryError

        def forget(self, rows):
            times[rows] -= 1

    in_parts(Counting, problems, budget, wanted)
    np.testing.assert_array_equal(times, 1 if wanted is None else wanted)


@pytest.mark.parametrize("solver", [hb.recover, hb.stepwise, hb.hbhtp])
@pytest.mark.parametrize("layout", [torch.strided, torch.sparse_coo])
def test_a_shortage_between_pieces_loses_and_repeats_nothing(solver, layout, monkeypatch):
    A, x, y = draw(30, 40, 2, batch=(3, 8), matrices=(3, 1))
    solve_piece, sizes = hb.solvers.engine.pieces._Pieces.solve, []

    def short_of_memory(self, matrices, rows):
        sizes.append(rows.size)
        if len(sizes) in (1, 3):
            raise MemoryError
        solve_piece(self, matrices, rows)

    monkeypatch.setattr(hb.solvers.engine.pieces._Pieces, "solve", short_of_memory)
    found = solver(A, y, 2, weights=1 + np.random.default_rng(0).random(y.shape), layout=layout)
    assert sum(sizes) - sizes[0] - sizes[2] == 24
    assert relative_error(found.x.to_dense(), x).max() < 1e-9


@pytest.fixture
def numpy_1_on_windows(monkeypatch):
    """Whose whole numbers have 32 bits unless they are told otherwise."""

    def narrowed(make, dtype_at):
        def made(*given, **named):
            array = make(*given, **named)
            is_told = "dtype" in named or len(given) > dtype_at
            return array.astype(np.int32) if array.dtype == np.int64 and not is_told else array

        return made

    for name, dtype_at in (("array", 1), ("arange", 3), ("full", 2), ("tile", 2), ("cumsum", 2)):
        monkeypatch.setattr(np, name, narrowed(getattr(np, name), dtype_at))


@pytest.mark.parametrize("name", ["hbhtp", "omp", "cosamp", "stepwise", "recover"])
@pytest.mark.parametrize(
    "options", [{}, {"groups": list(range(40))}, {"weights": np.eye(30)[:4] + 1}]
)
def test_whole_numbers_of_32_bits_change_nothing(name, options, device, request):
    A, x, y = draw(30, 40, 2, batch=(3, 4), matrices=(3, 1))
    request.getfixturevalue("numpy_1_on_windows")
    assert np.array(2).dtype == np.int32
    found = getattr(hb, name)(A, torch.tensor(y).to(device), 2, **options)
    assert relative_error(found.x, x).max() < 1e-9


def test_an_array_gets_its_declared_type_and_an_answer_is_never_copied():
    call = Call(torch.float32)
    call.point(k=np.arange(6, dtype=np.int32)[::2], alpha=torch.ones(3, dtype=torch.float64))
    assert call.held["k"].tolist() == [0, 2, 4] and call.k == call.held["k"].data_ptr()
    assert (call.held["k"].dtype, call.held["alpha"].dtype) == (torch.int64, torch.float32)
    with pytest.raises(TypeError, match="writes status"):
        call.point(status=np.zeros(3, np.int32))


@pytest.mark.parametrize("layout", [torch.strided, torch.sparse_coo])
def test_a_shortage_after_answers_were_written_does_not_double_them(layout, monkeypatch):
    A, x, y = draw(30, 40, 2, batch=(8,))
    record, calls = Driver._record, []

    def short_of_memory(*arguments):
        record(*arguments)
        calls.append(None)
        if len(calls) == 1:
            raise MemoryError

    monkeypatch.setattr(Driver, "_record", short_of_memory)
    with hb.native.kernel("off"):
        found = hb.hbhtp(A, y, 2, layout=layout)
    assert len(calls) > 1 and relative_error(found.x.to_dense(), x).max() < 1e-9
