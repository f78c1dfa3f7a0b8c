import pytest

import fuzzyfde as ff
from tests.problems import scalar


@pytest.mark.parametrize(
    ("model", "time", "words"),
    [
        (scalar("y^2", t_end=2), 1, "blows up"),
        (scalar("1/(1 - t)", t_end=2), 1, "division by zero"),
        (scalar("tan(t)", t_end=2), 1.5707963, "division by zero"),
        (scalar("-1/y", t_end=2), 0.5, "division by zero"),
        (scalar("1/y", 0, t_end=2), 0, "division by zero"),
        (scalar("y^0.5", -1, t_end=2), 0, "negative"),
        (scalar("-1 + 0.0001*sqrt(y)", t_end=2), 1, "negative"),
        (scalar("y^2", operator="abc", order=0.5, t_end=2), 0, "root does not exist"),
        (scalar("2*y", operator="abc", order=0.5, t_end=2), 0, "locally unique"),
        (scalar("y^2", 0.5, operator="abc", order=0.5, t_end=2), 0, "locally unique"),
        (scalar("1 - 2*step(y)", t_end=2), 1, "tanh"),
    ],
)
def test_a_failure_names_the_time_the_state_and_a_fix(model, time, words):
    with pytest.raises(ff.SolverError, match=words) as caught:
        ff.solve(model)
    assert caught.value.time == pytest.approx(time, abs=1e-3)
    assert "t = " in str(caught.value) and "y = " in str(caught.value)


@pytest.mark.parametrize("order", [0.2, 0.6, 0.9])
def test_fractional_blow_up(order):
    with pytest.raises(ff.SolverError, match="blows up") as caught:
        ff.solve(scalar("y^2", order=order, t_end=2))
    assert 0 < caught.value.time < 1


def test_the_implicit_equation_folds():
    with pytest.raises(ff.SolverError, match="lost its root") as caught:
        ff.solve(scalar("y^2", operator="abc", order=0.9, t_end=2))
    assert caught.value.state["y"] == pytest.approx(5, rel=1e-2)  # where 1 − 0.1 × 2y = 0


def test_a_batch_names_the_inputs_of_the_failed_run():
    model = scalar("k*y^2", parameters={"k": 0.1}, t_end=2)
    with pytest.raises(ff.SolverError, match=r"k = 1\.25") as caught:
        ff.solve_batch(model, {"k": [0.1] * 50 + [1.25] + [0.2] * 50})
    assert caught.value.inputs == {"k": 1.25}
    assert caught.value.time == pytest.approx(0.8)


def test_a_negative_state_is_reported_and_kept():
    with pytest.warns(ff.ResultWarning, match="y went negative"):
        solution = ff.solve(scalar("-1", nonnegative=True, t_end=3))
    assert solution(3)[0] == pytest.approx(-2)


@pytest.mark.parametrize("t", [-1, 5.1, float("nan"), [[1, 2]], "soon"])
def test_a_solution_does_not_extrapolate(t):
    with pytest.raises(ff.ModelError, match="time"):
        ff.solve(scalar("-y", t_end=5))(t)


@pytest.mark.parametrize("options", [{"rtol": 0}, {"rtol": 1e-20}, {"rtol": "tight"}, {"atol": -1}, {"t": []}])
def test_wrong_settings(options):
    with pytest.raises(ff.ModelError):
        ff.solve(scalar("-y", t_end=5), **options)
