import pytest

from examples import shortest_path


@pytest.mark.slow
def test_costs_learned_through_the_smoothed_lp_give_most_routes_on_other_maps():
    shares = shortest_path.main(count=32, updates=30)
    assert shares[0] < 0.25 and shares[-1] > 0.5
