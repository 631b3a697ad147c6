"""A quick part of the campaign of random problems. `scripts/run_campaign.py` runs more."""

import pytest
from campaign_judge import judge
from campaign_problems import FAMILY
from campaign_unknowns import judge_with_unknowns


@pytest.mark.parametrize("family", range(8))
def test_random_problems_have_right_answers(family):
    for number in range(FAMILY * family, FAMILY * family + 2):
        judge(1, number)


@pytest.mark.parametrize("family", range(3))
def test_random_problems_with_unknown_coefficients_have_right_answers(family):
    judge_with_unknowns(1, FAMILY * family)


def test_a_sensor_on_a_vertex_beside_a_constraint_at_a_small_gamma():
    judge(122426, 1019)
