"""Each property fails when the library is broken on purpose."""

import itertools

import pytest
import torch

from tests.conftest import PATHS
from tests.properties import properties
from tests.properties.answers import by_function
from tests.properties.cases import draw_case
from torchsparse_hb.linalg import batched, matrices
from torchsparse_hb.solvers import settings
from torchsparse_hb.solvers.backends import cpu, tensor
from torchsparse_hb.solvers.backends.cpu import call, replay
from torchsparse_hb.solvers.backends.tensor import driver, systems
from torchsparse_hb.solvers.engine import exactness
from torchsparse_hb.solvers.recover import acceptance

FAULTS = {}


def breaks(*broken, name="hbhtp", path="cpu", kind="rescaled"):
    def register(plant):
        FAULTS.update({prop: (plant, name, path, kind) for prop in broken})
        return plant

    return register


def alter_result(patch, owner, name, change):
    """`change` gets what the function returned, and its arguments."""
    original = getattr(owner, name)
    patch.setattr(owner, name, lambda *args, **kwargs: change(original(*args, **kwargs), *args))


@breaks(properties.one_at_a_time, properties.in_a_larger_batch, name="recover", kind="normal")
def a_decision_that_depends_on_the_batch_size(patch):
    alter_result(
        patch, acceptance.AcceptanceTests, "identified", lambda found, *_: found & (len(found) != 7)
    )


@breaks(properties.beside_other_matrices)
def the_columns_of_the_first_matrix_for_all(patch):
    patch.setattr(batched.BatchedMatrix, "_stacked", lambda self, columns: columns)


@breaks(properties.in_small_chunks)
def the_same_problems_in_every_chunk(patch):
    patch.setattr(
        systems,
        "take",
        lambda batch, rows: driver.take(batch, rows.argsort().argsort() if len(rows) < 7 else rows),
    )


@breaks(properties.with_another_thread_count, path="kernel")
def threads_that_stop_early(patch):
    execute = cpu.execute

    def stop_after_one_iteration(library, call, is_short):
        call.iteration_limit = 1 if torch.get_num_threads() > 1 else call.iteration_limit
        execute(library, call, is_short)

    patch.setattr(cpu, "execute", stop_after_one_iteration)


@breaks(properties.with_rows_reordered)
def norms_from_the_first_rows(patch):
    patch.setattr(matrices, "matrix_column_norms", lambda raw: raw[:, :2].norm(dim=1))


@breaks(properties.with_columns_reordered)
def the_last_columns_left_out(patch):
    alter_result(
        patch,
        matrices,
        "normalizing_weights",
        lambda found, _: found * (torch.arange(found.shape[1]) < 50),
    )


@breaks(properties.in_other_units, properties.on_the_tensor_path, path="kernel")
def columns_that_keep_their_units(patch):
    patch.setattr(matrices, "normalizing_weights", torch.ones_like)
    alter_result(patch, cpu, "kernel_arguments", lambda made, *_: setattr(made, "tol", 0.5) or made)
    patch.setattr(call, "probes", lambda m, dtype, device: torch.ones(4, m, dtype=dtype))


@breaks(properties.with_a_cached_matrix)
def a_cache_that_is_stale(patch):
    patch.setattr(tensor, "outside_autograd", lambda make: _doubled(make()))


def _doubled(prepared):
    prepared.weights = None if prepared.weights is None else 2 * prepared.weights
    return prepared


@breaks(properties.in_another_storage_format, kind="sparse")
def a_sparse_matrix_with_wrong_norms(patch):
    alter_result(patch, tensor, "normalizing_weights", lambda found, _: found**8)


@breaks(properties.as_a_module)
def a_module_with_other_options(patch):
    patch.setattr(
        "torchsparse_hb.nn._Solver._solver_and_options",
        lambda self: ("omp", properties.SOLVERS["iht"], {}),
    )


@breaks(properties.as_an_estimator)
def an_estimator_that_centres(patch):
    patch.setattr(
        "torchsparse_hb.sklearn.regressor.as_tensor", lambda a, _: torch.tensor(a - a.mean(0))
    )


@breaks(properties.on_the_accelerator_path, path="kernel")
def the_older_iterate_kept(patch):
    patch.setattr(driver, "choose", lambda better, new, old: old)


@pytest.mark.parametrize("prop", properties.ON_EACH_PATH + properties.ACROSS_PATHS["kernel"])
def test_a_planted_fault_breaks_the_property(prop, monkeypatch):
    plant, name, path, kind = FAULTS[prop]
    cases = (draw_case(name, seed, kind) for seed in itertools.count())
    plain = itertools.islice((case for case in cases if not case.options), 3)
    monkeypatch.setattr(replay, "_replays", {})  # No cached call may outlive the fault.
    plant(monkeypatch)
    with PATHS[path](), pytest.raises(AssertionError, match=prop.__name__):
        for case in plain:
            properties.check(prop, case)


def test_a_false_converged_status_is_caught(monkeypatch):
    monkeypatch.setattr(settings, "default_tol", lambda dtype: 0.1)
    monkeypatch.setattr(exactness, "stopping_level", lambda *_: 0.1)
    monkeypatch.setattr(exactness, "UNFITTED_SHARE", 1)
    with PATHS["cpu"](), pytest.raises(AssertionError, match="CONVERGED with"):
        for seed in range(3):
            case = draw_case("hbht", seed, "normal")
            properties.check_status_and_residual(case, by_function(case))


def test_rounding_error_that_grows_with_m_is_caught(monkeypatch):
    def running_sums(self, rows, columns):
        terms = self.atoms(rows)[:, :, None] * self.atoms(columns)[:, None]
        return torch.from_numpy(terms.numpy().cumsum(3)[..., -1])

    monkeypatch.setattr(batched.BatchedMatrix, "gram_entries", running_sums)
    monkeypatch.setattr("torchsparse_hb.linalg.growing.rows_to_refine", lambda *_: None)
    with PATHS["cpu"]():
        properties.check_rounding("omp", 30)
        with pytest.raises(AssertionError, match="errors of"):
            properties.check_rounding("omp", 20_000)
