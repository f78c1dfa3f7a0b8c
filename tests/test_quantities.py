import numpy as np
import pytest

import fuzzyfde as ff
from tests.problems import scalar

# y = t exp(−k t): its peak is 1/(e k), at t = 1/k.
PULSE = ff.Model(
    equations={"x": "-k*x", "y": "x - k*y"},
    parameters={"k": "fuzzy(0.5, 1, 2)"},
    initial={"x": 1, "y": 0},
    quantities={
        "peak": "max(y)",
        "when": "argmax(y)",
        "dip": "min(1 - 2*y(t - 1))",
        "dip_time": "argmin(-y(t - 1))",
        "last": "final(x*t)",
        "area": "integral(x)",
        "start": "max(x + t^2/100)",
    },
    t_end=5,
)


def exact(k):
    return np.array(
        [1 / (np.e * k), 1 / k, 1 - 2 / (np.e * k), 1 + 1 / k, 5 * np.exp(-5 * k), (1 - np.exp(-5 * k)) / k, 1]
    )


def test_fuzzy_numbers():
    band = ff.band(PULSE, [0, 1], quantities=True)
    ends = np.array([exact(0.5), exact(2)])
    assert list(band.to_frame()) == ["quantity", "r", "lower", "upper"]
    assert band.lower == pytest.approx(np.array([ends.min(axis=0), exact(1)]), rel=1e-5)
    assert band.upper == pytest.approx(np.array([ends.max(axis=0), exact(1)]), rel=1e-5)


def test_distributions():
    result = ff.chaos(PULSE.set(k="uniform(0.5, 2)"), quantities=True)
    assert list(result.to_frame()) == ["quantity", "mean", "std", "q05", "q50", "q95"]
    assert list(result.sobol_frame()) == ["quantity", "input", "first", "total"]
    assert result.mean[:2] == pytest.approx(np.log(4) / 1.5 * np.array([1 / np.e, 1]), rel=1e-3)
    assert result.total[0] == pytest.approx([1] * 6 + [np.nan], nan_ok=True)


def test_a_peak_before_the_jump_counts():
    model = scalar(
        "-y", "fuzzy(1, 2, 3)", operator="abc", order=0.5, quantities={"a": "max(2*y)", "b": "argmax(y)"}, t_end=1
    )
    assert ff.band(model, [0], quantities=True).upper.tolist() == [[6, 0]]


def test_a_peak_time_that_leaps_is_sampled():
    model = scalar(
        "cos(t) + k", 0, parameters={"k": "uniform(-0.01, 0.03)"}, quantities={"when": "argmax(y)"}, t_end=10
    )
    result = ff.chaos(model, quantities=True)
    assert result.sampled.all()
    assert result.mean[0] == pytest.approx(np.pi / 2 + 0.75 * 2 * np.pi + 0.01, abs=0.01)


def test_a_model_without_quantities():
    with pytest.raises(ff.ModelError, match=r"no \[quantities\]"):
        ff.band(scalar("-y", "fuzzy(1, 2, 3)", t_end=1), quantities=True)


def test_a_plateau_and_an_overflow():
    quantities = {"full": "argmax(min(y, 0.5))", "overflow": "max(max(y - 0.5, 0))"}
    model = scalar("k*cos(t)", 0, parameters={"k": "interval(0.8, 1)"}, quantities=quantities, t_end=10)
    band = ff.band(model, [0], quantities=True)
    assert (*band.lower[0], *band.upper[0]) == pytest.approx((np.arcsin(0.5), 0.3, np.arcsin(0.625), 0.5), rel=1e-4)
