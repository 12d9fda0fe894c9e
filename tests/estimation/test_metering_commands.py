"""`estimate` and `place` as users run them."""

import feeder3ph


def test_the_bundled_example():
    result = feeder3ph.estimate("ieee13", "ieee13")
    assert result.lower_bound <= result.cost and result.p_value > 0.01
