import numpy as np
import pytest

import uq

INPUTS = [uq.Fuzzy(-1, 0.5, 2), uq.Interval(0, 1)]


def hill(points):
    return -((points[:, 0] - 0.123) ** 2) - (points[:, 1] - 0.777) ** 2


def test_extremes_inside_the_box_and_their_inputs():
    found = uq.envelope(hill, INPUTS, [0, 1])
    assert found.settled
    assert found.upper == pytest.approx([0, -((0.5 - 0.123) ** 2)], abs=5e-4 * (found.upper - found.lower).max())
    assert found.lower_at[0].tolist() == [2, 0]
    assert np.array_equal(hill(found.upper_at), found.upper)


def test_many_inputs():
    centre = np.linspace(-1.5, 1.5, 14)
    found = uq.envelope(lambda x: ((x - centre) ** 2).sum(axis=1), [uq.Interval(-1, 1)] * 14, [0])
    least, greatest = (np.maximum(np.abs(centre) - 1, 0) ** 2).sum(), ((np.abs(centre) + 1) ** 2).sum()
    assert (found.lower[0], found.upper[0]) == pytest.approx((least, greatest), abs=1e-3 * (greatest - least))


def test_a_discontinuous_function_needs_no_surrogate():
    found = uq.envelope(lambda x: (x[:, 0] + 0.3 * x[:, 1]) % 1.7, INPUTS, [0])
    assert (found.lower[0], found.upper[0]) == pytest.approx((0, 1.7), abs=2e-3 * 1.7)


def test_a_small_budget_is_kept_and_reported():
    found = uq.envelope(hill, INPUTS, [0, 0.5], budget=20)
    assert (found.evaluations, found.settled) == (20, False)


def test_a_failed_run_is_an_error():
    with pytest.raises(ValueError, match="not finite"):
        uq.envelope(lambda x: np.where(x[:, 0] > 1, np.nan, 1.0), INPUTS, [0])


@pytest.mark.parametrize("inputs", [1, 2, 4])
def test_the_tail_of_a_narrow_peak_is_followed_past_a_broad_one(inputs):
    for centre in np.random.default_rng(inputs).uniform(0.5, 1, 5):

        def peaks(x, centre=centre):
            return np.exp(-(((x[:, 0] - 0.2) / 0.05) ** 2)) + 2 * np.exp(-np.abs(x[:, 0] - centre) / 0.002)

        found = uq.envelope(peaks, [uq.Interval(0, 1)] * inputs, [0])
        assert found.settled and found.upper[0] == pytest.approx(2, rel=0.003)


def test_a_function_too_rough_to_survey_does_not_settle():
    found = uq.envelope(
        lambda x: np.sin(1e9 * x[:, :1] + 1e7 * x[:, 1:] * np.arange(1, 40)) ** 9, INPUTS, [0], budget=3000
    )
    assert not found.settled
