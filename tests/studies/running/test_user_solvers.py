"""A user's solver runs under the same rules as ours, and is labelled by its title."""

import random
import warnings
from collections import namedtuple

import numpy as np
import pytest
import torch

import torchsparse_hb as hb
from torchsparse_hb import studies
from torchsparse_hb.solvers import Algorithm, project, registry, run, solver
from torchsparse_hb.solvers.basis_pursuit import primal_dual

pytestmark = pytest.mark.usefixtures("no_figures")
State = namedtuple("State", "current signature", defaults=[None])


class Growing(Algorithm):
    """HTP on a support that grows by one in every `slowness` steps."""

    max_iter = 200

    def __init__(self, slowness=1):
        self.slowness = slowness

    def init(self, system, k, start):
        return State(start.current)

    def step(self, system, k, state, iteration):
        u = state.current.x.add_to(system.gradient(state.current))
        size = k.each.clamp_max(1 + iteration // self.slowness)
        return State(project(system, system.model.largest(u, size), state.current.x))


class ShortSteps(Algorithm):
    """IHT."""

    fit_width = 0

    def __init__(self, alpha):
        self.alpha = alpha

    def init(self, system, k, start):
        return State(start.current)

    def step(self, system, k, state, iteration):
        u = state.current.x.add_to(self.alpha * system.gradient(state.current))
        return State(system.at(system.model.threshold(u, k)))


def registered(algorithm, title="Mine"):
    @solver(title)
    def mine(A, y, k, **options):
        return run(algorithm, A, y, k, options)

    return mine


def plain(A, y, k):
    return hb.htp(A, y, k, alpha=1.0).x


@pytest.fixture(autouse=True)
def growing():
    before = set(registry.SOLVERS)

    @solver("Growing")
    def growing(A, y, k, slowness=1, **options):
        return run(Growing(slowness), A, y, k, {"max_iter": 10 * slowness} | options)

    yield growing
    for name in registry.SOLVERS.keys() - before:
        del registry.SOLVERS[name]


def rates(algorithms, **changes):
    usual = {"m": 32, "n": 64, "ks": [4, 12], "noise": [0], "scalings": ["normalized"], "trials": 6}
    usual |= {"timed_up_to": 0, "progress": False}
    return studies.success_rate(algorithms=algorithms, **usual | changes)


def errors(algorithms, **changes):
    usual = {"m": 32, "n": 64, "k": 3, "snr_db": [80], "trials": 6, "progress": False}
    return studies.noise_curve(algorithms=algorithms, **usual | changes)


@pytest.mark.parametrize(("stopping", "alpha"), [("paper", 0.4), ("own", 0.15)])
def test_an_iteration_has_the_same_trials_registered_or_built_in(stopping, alpha, tensor_device):
    registered(ShortSteps(alpha))
    twin = {"iht": {"alpha": alpha, "normalize": stopping == "own"}}
    options = {"stopping": stopping, "dtype": "float64", "device": tensor_device, "trials": 4}
    study = rates(["mine", "iht"], ks=[2, 4], parameters=twin, **options)
    mine, ours = (study.trials.where(algorithm=name) for name in ("mine", "iht"))
    assert mine.column("success") == ours.column("success")
    counts = [each.where(success=1).column("iterations") for each in (mine, ours)]
    assert counts[0] == counts[1] and (max(counts[0]) > 50) == (stopping == "own")


def test_a_registered_function_gets_the_same_limit_for_one_problem_at_a_time():
    trials = errors([registered(ShortSteps(0.15))], trials=2).trials
    assert min(trials.column("iterations")) > 50


@pytest.mark.parametrize("stopping", ["paper", "own"])
@pytest.mark.filterwarnings("ignore:.*still falling")
def test_an_option_that_a_users_code_sets_is_left_alone(stopping):
    class Brief(ShortSteps):
        max_iter = 3

    registered(Brief(0.1))

    @solver("InTheCall")
    def in_the_call(A, y, k, **options):
        return hb.iht(A, y, k, alpha=0.1, max_iter=3, tol=1e-9, keep="best", **options)

    @solver("AsADefault")
    def as_a_default(A, y, k, max_iter=3, **options):
        return hb.iht(A, y, k, alpha=0.1, max_iter=max_iter, **options)

    @solver("LeftOpen")
    def left_open(A, y, k, max_iter=None, **options):
        return hb.iht(A, y, k, alpha=0.1, max_iter=max_iter, **options)

    names = ["mine", "in_the_call", "as_a_default", "left_open"]
    trials = rates(names, ks=[2], trials=1, stopping=stopping).trials
    assert trials.column("iterations")[:3] == [3, 3, 3] and trials[3]["iterations"] >= 50


def test_a_solver_built_on_omp_or_recover_ends_as_they_do():
    @solver("Greedy")
    def greedy(A, y, k, **options):
        return hb.omp(A, y, k, **options)

    @solver("Automatic")
    def automatic(A, y, k, **options):
        return hb.recover(A, y, k, **options)

    trials = rates(["greedy"], m=120, n=128, ks=[55], trials=1).trials
    assert trials[0]["iterations"] > 50
    assert errors(["automatic"], trials=1).errors[0]["success_rate"] == 1


def test_a_limit_gets_a_warning_only_if_the_residual_was_still_falling():
    class Slow(ShortSteps):
        max_iter = 20

    class Restless(Slow):
        def step(self, system, k, state, iteration):
            u = (2 + np.sin(iteration**2)) * system.correlation
            return State(system.at(system.model.threshold(u, k)))

    registered(Slow(0.05))
    with pytest.warns(UserWarning, match=r"6 trial\(s\) of mine met its limit of 20 iterations"):
        errors(["mine"])
    with pytest.warns(UserWarning, match="limit of 20"):
        studies.convergence(m=32, n=64, k=3, algorithms=["mine"], trials=2, progress=False)
    with pytest.warns(UserWarning, match="slow met its limit of 50"):
        errors({"slow": lambda A, y, k: run(ShortSteps(0.01), A, y, k, {})}, trials=2)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        errors(["mine"], parameters={"mine": {"max_iter": 20}})
        registered(Restless(1))
        assert set(errors(["mine"]).trials.column("status")) == {"max_iter"}


def test_legends_use_the_registered_title_and_count_the_steps_of_basis_pursuit(tmp_path):
    registered(ShortSteps(0.5), title="Short $teps")
    names = {"mine": "mine", "renamed": "mine", "l1": "basis_pursuit"}
    sizes = {"m": 16, "n": 24, "k": 2, "iterations": 2, "trials": 2, "progress": False}
    studies.convergence(algorithms=names, out=tmp_path, **sizes)
    (axes,) = studies.load(tmp_path).figures()["convergence"].axes
    labels = [r"Short \$teps", "renamed", f"l1 ({primal_dual._STEPS} steps per iteration)"]
    assert axes.get_legend_handles_labels()[1] == labels


def test_a_name_like_that_of_a_raw_variant_never_gets_its_trials(tmp_path):
    names = {"x": "htp", "raw:x": "omp"}
    with pytest.raises(ValueError, match="cannot be named 'raw:x'"):
        rates(names)
    first = errors(names, out=tmp_path)
    errors({"x": "htp"}, out=tmp_path, rerun="x")
    with pytest.raises(studies.StoreError, match="--rerun raw:x"):
        errors({"raw:x": "sp"}, out=tmp_path)
    assert errors(names, out=tmp_path, rerun="raw:x").errors == first.errors


def test_parameters_are_checked_at_the_studys_size(tmp_path):
    weights = np.r_[np.ones(30), 0, 0]
    given = {"omp": {"include": [5, 60]}, "sp": {"weights": weights}}
    assert errors(["omp", "sp"], parameters=given).errors[1]["success_rate"] == 1
    for wrong, message in (({"include": [64]}, "include"), ({"weights": weights[1:]}, "weights")):
        with pytest.raises(ValueError, match=message):
            errors(["sp"], parameters={"sp": wrong}, out=tmp_path / "out")
    with pytest.raises(ValueError, match="weights"):  # They fit only one of its values of m.
        studies.phase_transition(
            n=64, deltas=[0.5, 0.75], algorithms=["sp"], parameters={"sp": given["sp"]}
        )
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("draw", [random.random, np.random.rand, lambda: torch.rand(()).item()])
def test_global_random_numbers_are_seeded_for_each_trial(draw, tmp_path):
    def guess(A, y, k):
        return torch.full_like(A[0], draw())

    def first_after(action):
        random.seed(1), np.random.seed(1), torch.manual_seed(1)
        action()
        return draw()

    assert first_after(lambda: rates([guess], ks=[4], out=tmp_path)) == first_after(list)
    assert rates([guess], out=tmp_path).trials == rates([guess]).trials


def test_a_solver_that_sets_its_limit_runs_past_the_papers_and_on_raw_matrices_too():
    slowly = {"parameters": {"growing": {"slowness": 20}}, "scalings": ["normalized", "raw"]}
    normalized, raw = rates(["growing"], ks=[4], **slowly).rates
    assert normalized["success_rate"] == 1 == raw["success_rate"]
    assert min(normalized["iterations"], raw["iterations"]) > 50


@pytest.mark.parametrize("stopping", ["paper", "own"])
def test_raw_matrices_are_scaled_unless_a_solver_has_parameters_for_them(stopping, tmp_path):
    @solver("Step")
    def step(A, y, k, alpha=1.0, **options):
        return hb.htp(A, y, k, alpha=alpha, **options)

    def rate(**parameters):
        raw = {"ks": [4], "scalings": ["raw"], "stopping": stopping, "out": tmp_path}
        given = {"raw:step": parameters} if parameters else {}
        return rates(["step"], parameters=given, rerun="step", **raw).rates[0]["success_rate"]

    assert rate() == rate(alpha=1 / 32) == 1 > rate(alpha=1.0)


def test_names_in_a_solvers_code_and_other_solvers_decide_nothing(tmp_path):
    @solver("Mine")
    def mine(A, y, k, momentum=0.1, **options):
        unused = hb.omp(A, y, 1, max_iter=1, tol=0.5, keep="last")  # noqa: F841
        return hb.hbht(A, y, k, beta=momentum, **options)

    first = rates(["mine", "hbht"], ks=[2], out=tmp_path, dtype="float64").trials
    copied, ours = (first.where(algorithm=name).column("iterations") for name in ("mine", "hbht"))
    assert copied == ours

    @solver("A")
    def momentum(A, y, k, **options):
        return hb.hbht(A, y, k, tol=1e-4, **options)

    assert rates(["mine", "hbht"], ks=[2], out=tmp_path, dtype="float64").trials == first


@pytest.mark.parametrize("stopping", ["paper", "own"])
@pytest.mark.parametrize(
    "fixed",
    [
        {"normalize": True},
        {"tol": 1e-2, "keep": "best"},
        {"memory_budget": 2**24, "max_iter": 2},
        {"nonnegative": True},
    ],
    ids=lambda fixed: next(iter(fixed)),
)
def test_fixing_an_option_in_a_wrapper_equals_giving_it_as_a_parameter(fixed, stopping):
    @solver("Fixed")
    def wrapper(A, y, k, **options):
        return hb.iht(A, y, k, alpha=0.5, **fixed, **options)

    options = {"stopping": stopping, "nonnegative": "nonnegative" in fixed, "dtype": "float64"}
    twin = {"iht": {"alpha": 0.5} | fixed}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*still falling")
        trials = rates(["wrapper", "iht"], ks=[2], trials=2, parameters=twin, **options).trials
    mine, ours = (trials.where(algorithm=name) for name in ("wrapper", "iht"))
    assert mine.column("iterations") == ours.column("iterations")
    assert mine.column("error") == pytest.approx(ours.column("error"))


def test_a_solver_that_asks_is_told_the_norm_of_the_noise():
    @solver("L1")
    def l1(A, y, k, noise_norm, **options):
        return hb.basis_pursuit(A, y, atol=noise_norm, **options)

    def one(A, y, k, noise_norm=None):
        return hb.basis_pursuit(A, y, atol=noise_norm).x

    small = {"m": 12, "n": 16, "trials": 2}
    found = errors(["basis_pursuit", "l1", one], k=1, snr_db=[20], stopping="paper", **small)
    ours, *mine = found.errors.column("nmse_db")
    assert mine == pytest.approx([ours, ours], abs=0.05)
    assert rates(["l1", one], ks=[1], timed_up_to=1, **small).times.column("success_rate") == [1, 1]


def test_the_norm_of_the_noise_covers_all_joint_channels():
    norms = []

    def peek(A, y, k, noise_norm):
        norms.append(noise_norm)
        return A.new_zeros(4, 64)

    rates([peek], ks=[1], trials=1, joint=4, noise=[0.1])
    assert norms == pytest.approx([0.2])


def test_a_solver_may_hold_tensors_on_the_studys_device(tensor_device, tmp_path):
    net = torch.nn.Linear(64, 64).to(tensor_device)

    @solver("Learned")
    def learned(A, y, k, **options):
        return hb.sp(A, y + 0 * net.bias.detach()[:32], k, **options)

    options = {"device": tensor_device, "out": tmp_path, "trials": 1}
    assert errors(["learned"], **options).tables == errors(["learned"], **options).tables


def test_a_misspelt_parameter_gets_a_list_of_the_valid_ones(growing):
    with pytest.raises(TypeError, match=r"'slownes'.*growing also takes slowness"):
        growing(torch.eye(2), [1, 0], 1, slownes=2)
    with pytest.raises(TypeError, match=r"'lamda'; it takes lam$"):
        rates({"f": lambda A, y, k, lam=1: y}, parameters={"f": {"lamda": 2}})


def test_times_name_their_backend_and_the_kernel_can_be_switched_off(tmp_path):
    timed = {"algorithms": {"htp": "htp", "g": "growing", "p": plain, "z": lambda A, y, k: A[0]}}
    timed |= {"timed_up_to": 4, "trials": 2, "device": "cpu"}
    study = rates(**timed, out=tmp_path)
    assert study.times.column("backend") == ["kernel", "tensor", "kernel + python", "python"]
    assert studies.load(tmp_path).times.column("backend") == study.times.column("backend")
    title = study.figures()["iterations_and_time"].axes[1].get_title()
    assert "kernel: HTP; tensor: g" in title
    assert rates(**timed, kernel="off").times[0]["backend"] == "tensor"
    with pytest.raises(studies.StoreError, match="kernel"):
        rates(**timed, kernel="off", out=tmp_path)


@pytest.mark.parametrize(("size", "selected"), [(1, [2]), (np.int32(2), [1, 2]), (9, [0, 1, 2])])
@pytest.mark.parametrize("step", ["largest", "threshold", "prune"])
def test_a_users_step_can_give_a_supports_size_as_an_integer(size, selected, step, tensor_device):
    class Fixed(Growing):
        def step(self, system, k, state, iteration):
            model, u = system.model, system.correlation
            chosen = getattr(model, step)(model.sparse(u) if step == "prune" else u, size)
            return State(project(system, getattr(chosen, "support", chosen), state.current.x))

    A = torch.eye(3, device=tensor_device)
    assert run(Fixed(), A, [1, 2, 3.0], 2, {"max_iter": 1}).selected == selected
