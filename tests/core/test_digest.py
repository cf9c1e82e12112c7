import torch

from airfl_lightning.core.state import digest


def test_a_view_inside_an_iterator_counts_without_the_rest_of_its_storage():
    whole = torch.zeros(4)
    views = iter([whole[:1], whole[1:2]])
    before = digest(views)
    whole[3] = 1
    assert digest(views) == before
    whole[1] = 1
    assert digest(views) != before
    before = digest(views)
    next(views)
    assert digest(views) != before
