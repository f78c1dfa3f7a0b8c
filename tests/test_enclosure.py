import numpy as np
import pytest

import fuzzyfde as ff
from tests.problems import OPERATORS, crisp, ml, rotation, scalar

TERMS = (
    "a*x*y", "-b*x^2", "sin(3*x + t)", "cos(a*y)", "exp(-x*b)", "tanh(y - a)", "abs(x - y)", "min(x, a*y)", "max(b, x)",
    "y(t - 0.4)/(2 + x^2)", "log(1 + y^2)", "sqrt(1 + (a*x)^2)", "-x(t - 0.7)*b", "a*step(t - 1)", "tan(a/2)*x",
    "Gamma(1 + a)*y", "(1 + x^2)^(-b)",
)  # fmt: skip


def uncertain_by(model, names, share):
    model = crisp(model)
    return model.set({x: f"{model.parameters[x]} * fuzzy({1 - share}, 1, {1 + share})" for x in names})


@pytest.mark.parametrize("order", [0.5, 0.9, 1])
@pytest.mark.parametrize(
    ("method", "sign"), [("extension", -1), ("interval", -1), ("hukuhara-2", -1), ("hukuhara-1", 1)]
)
def test_exact_widths(method, sign, order):
    band = ff.band(scalar("-y", "fuzzy(0.5, 1, 2)", order=order, t_end=3), [0, 0.5, 1], method=method)
    exact = np.outer([1.5, 0.75, 0], ml(order, sign * band.times**order))
    assert (band.upper - band.lower)[:, :, 0] == pytest.approx(exact, rel=1e-5)


@pytest.mark.filterwarnings("ignore:.*outer bound")
@pytest.mark.parametrize("seed", range(18))
def test_random_runs_and_the_inner_band_lie_inside_the_outer_bound(seed):
    random = np.random.default_rng(seed)
    model = ff.Model(
        equations={x: f"-{x} + ({' + '.join(random.choice(TERMS, 3))})/2" for x in "xy"},
        parameters={"a": "fuzzy(-0.2, 0.3, 0.5)", "b": "1/interval(1.5, 2)"},
        initial={"x": "fuzzy(-0.3, 0.1, 0.2)", "y": "1 - b"},
        history={"y": "a*cos(t)"},
        operator=OPERATORS[seed % 3],
        order=random.uniform(0.7, 1),
        t_end=2,
    )
    # With no splitting, nothing but the interval arithmetic itself can hold the runs.
    for budget in (1, 100):
        band = ff.band(model, [0, 0.5], method="interval", budget=budget)
        inputs = {
            "a": random.uniform(-0.2, 0.5, 200),
            "b": 1 / random.uniform(1.5, 2, 200),
            "x": random.uniform(-0.3, 0.2, 200),
        }
        runs = ff.solve_batch(model, inputs)
        assert band.stats["lost_from"] == {}
        assert np.all((band.lower[0] - 1e-6 <= runs) & (runs <= band.upper[0] + 1e-6))
        assert np.all((band.lower <= band.inner.lower) & (band.inner.upper <= band.upper))
        assert np.all((band.lower[0] <= band.lower[1]) & (band.upper[1] <= band.upper[0]))


@pytest.mark.parametrize(("name", "inputs"), [("sird", ("beta", "gamma")), ("dengue", ("beta", "gamma"))])
def test_the_default_bound_is_under_twice_the_inner_width(name, inputs):
    band = ff.band(uncertain_by(ff.load(name), inputs, 0.05), [0], method="interval")
    assert band.stats["width_ratio"] == band.ratio.max() < 2


def test_a_larger_budget_tightens_the_bound():
    ratios = [ff.band(rotation(3), [0], method="interval", budget=n).stats["width_ratio"] for n in (1, 30, 1000)]
    assert ratios[0] > 2 * ratios[1] and ratios[1] > ratios[2] and ratios[2] < 1.1


def test_a_bound_that_blows_up_keeps_its_first_part():
    model = ff.Model(
        equations={"x": "y*y - y^2 + x*y - y*x", "y": "x*x - x^2 + x*y - y*x"},
        initial=dict.fromkeys("xy", "interval(0.9, 1.1)"),
        t_end=9,
    )
    with pytest.warns(ff.ResultWarning, match="lost from t = "):
        band = ff.band(model, [0], method="interval", budget=20)
    held = band.times < band.stats["lost_from"][0]
    assert 5 < held.sum() < 200
    assert np.isfinite(band.upper[0, held]).all() and np.isposinf(band.upper[0, ~held]).all()


def test_hukuhara_2_ends_where_the_bounds_cross():
    model = scalar("k", "fuzzy(0, 1, 2)", parameters={"k": "fuzzy(-1, 0, 1)"}, t_end=3)
    with pytest.warns(ff.ResultWarning, match="cross"):
        band = ff.band(model, [0, 1], method="hukuhara-2", t=[0.5, 2])
    assert band.stats["ends_at"] == {0: pytest.approx(1, abs=2e-3)}
    assert band.upper[:, :, 0] == pytest.approx(np.array([[1.5, np.nan], [1, 1]]), nan_ok=True)


@pytest.mark.parametrize("method", ["interval", "hukuhara-1", "hukuhara-2"])
@pytest.mark.parametrize("change", [{"omega": "interval(5, 6)"}, {"order": "interval(0.8, 0.9)"}])
def test_an_uncertain_order_or_delay_is_refused(method, change):
    with pytest.raises(ff.ModelError, match="use the method extension"):
        ff.band(ff.load("seil").set(change), method=method)


def test_the_doubled_system_sees_narrow_pulses():
    tent = scalar("1 + max(0, 1 - abs(t - c)/0.1)", 0, parameters={"c": "interval(30, 30.01)"})
    band = ff.band(tent, [0], method="hukuhara-1", t=[100])
    assert (band.lower.item(), band.upper.item()) == pytest.approx((100.09025, 100.11), abs=1e-4)
    seasonal = scalar("k*max(0, sin(2*pi*t/365) - 0.99)", 0, parameters={"k": "interval(1, 2)"})
    band = ff.band(seasonal, [0], method="hukuhara-1", t=[365])
    assert band.upper.item() == pytest.approx(2 * band.lower.item()) == pytest.approx(0.2191867)
