import pytest
import torch

from torchsparse_hb.cli import check, main
from torchsparse_hb.cli.check import fused
from torchsparse_hb.linalg import factors
from torchsparse_hb.linalg.policy import SWITCH
from torchsparse_hb.linalg.routes.complement import Complement
from torchsparse_hb.solvers.api import SOLVERS
from torchsparse_hb.solvers.engine import answers, gradients


def run(capsys):
    code = main(["check", "--device", "cpu"])
    return code, capsys.readouterr().out


def failures(report):
    return [line[6:40].strip() for line in report.splitlines() if line.startswith("FAIL ")]


@pytest.fixture
def only(monkeypatch):
    """Keeps the checks with these names, since the whole command takes a while."""

    def keep(*names):
        for source in ("answer_checks", "route_checks"):
            kept = [
                each for each in getattr(check, source)(torch.device("cpu")) if each.name in names
            ]
            monkeypatch.setattr(check, source, lambda _, kept=kept: kept)

    monkeypatch.setattr(check, "report_triton", lambda _: True)
    monkeypatch.setattr(check, "measured_rates", lambda _: check.CPU)
    return keep


def test_a_sound_device_passes_and_the_report_is_fit_to_paste(capsys):
    code, report = run(capsys)
    assert code == 0, report
    for name in (*SOLVERS, "gradient of", "a study's", "route: products", "route: svd"):
        assert f"\nok    {name}" in report
    assert "cost model" in report and "study takes roughly" in report and "All passed" in report
    assert ("set TORCHSPARSE_HB_KERNEL=triton" in report) == fused.runs_on(torch.device("cpu"))
    assert report.isascii() and max(map(len, report.splitlines())) <= 100
    assert __file__[:8] not in report


def test_a_wrong_route_fails_and_the_switch_goes_around_it(only, monkeypatch, capsys):
    def slightly_off(self, *arguments, fit=Complement.fit):
        found = fit(self, *arguments)
        found.values[-1] *= 1.001
        return found

    only("route: complement", "route: products")
    monkeypatch.setattr(Complement, "fit", slightly_off)
    code, report = run(capsys)
    assert (code, failures(report)) == (1, ["route: complement"])
    assert f"set {SWITCH}=complement" in report
    monkeypatch.setenv(SWITCH, "complement")
    code, report = run(capsys)
    assert code == 0 and "skip  route: complement" in report


@pytest.mark.parametrize("fault", ["raises", "not a number", "stale"])
def test_a_broken_operation_is_named_and_the_rest_still_runs(fault, only, monkeypatch, capsys):
    def broken(block, *others):
        if fault == "raises":
            raise RuntimeError("CUDA error: no kernel image\nand more")
        pivot = block.diagonal()[:, 0]
        return factors.Factor(lambda b: b * (torch.nan if fault == "not a number" else 0), pivot)

    only("route: panels", "route: svd")
    monkeypatch.setattr(factors, "_in_panels", broken)
    code, report = run(capsys)
    assert (code, failures(report)) == (1, ["route: panels"])
    assert "ok    route: svd" in report
    assert ("RuntimeError: CUDA error: no kernel image\n" in report) == (fault == "raises")


def test_an_error_that_the_cpu_shares_is_seen_against_the_truth(only, monkeypatch, capsys):
    def wrong(*arguments, sp=SOLVERS["sp"], **options):
        result = sp(*arguments, **options)
        result.x.mul_(1.01)
        return result

    monkeypatch.setitem(SOLVERS, "sp", wrong)
    monkeypatch.setattr(gradients.by_columns, "_inverse_gram", lambda *_: torch.clone)
    only("sp", "omp", "gradient of hbhtp")
    code, report = run(capsys)
    assert (code, failures(report)) == (1, ["sp", "gradient of hbhtp"])


@pytest.mark.skipif(not fused.runs_on(torch.device("cpu")), reason="Triton is not interpreted")
@pytest.mark.parametrize("choice", ["auto", "triton"])
@pytest.mark.parametrize("fault", ["wrong", "off"])
def test_a_fault_of_triton_is_shown_and_fails_only_if_chosen(
    choice, fault, only, monkeypatch, capsys
):
    def slightly_off(rows, problems, x, put=answers.DenseRows.put):
        put(rows, problems, x._replace(values=x.values * 1.001))

    only()
    monkeypatch.setattr(check, "report_triton", fused.report_triton)
    monkeypatch.setattr(fused, "_SOLVERS", ["omp"])
    monkeypatch.setenv("TORCHSPARSE_HB_KERNEL", choice)
    if fault == "wrong":
        monkeypatch.setattr(answers.DenseRows, "put", slightly_off)
    else:
        monkeypatch.setattr(fused.trial, "failure", "no C compiler")
    code, report = run(capsys)
    assert code == (choice == "triton") and "FAIL  omp" in report and "leave it off" in report
    assert ("no C compiler" in report) == (fault == "off")


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_a_missing_gpu_is_an_error_with_a_remedy(capsys):
    assert main(["check", "--device", "cuda"]) == 2
    assert "use --device cpu" in capsys.readouterr().err
