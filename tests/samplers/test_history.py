import pytest
import torch

from nnmcmc.problem.target import Point
from nnmcmc.samplers.adaptation.history import PACKED, appended
from nnmcmc.util.serialisation import decode, encode, flat

STEPS = 3 * PACKED + 5


def point(step):
    return Point(torch.full((4, 3), float(step)), torch.full((4,), step + 0.5), torch.full((4,), -float(step)))


def history_of(values):
    history = ()
    for value in values:
        history = appended(history, value)
    return history


@pytest.mark.parametrize("make", [point, lambda step: point(step).position], ids=["points", "tensors"])
def test_a_history_keeps_its_values_in_order_and_can_be_saved(make):
    values = tuple(map(make, range(STEPS)))
    history = history_of(values)
    tree, tensors = encode(history)
    for kept in (history, decode(tree, [flat(tensor) for tensor in tensors], torch.device("cpu"))):
        assert {type(value) for value in kept} == {type(values[0])}
        torch.testing.assert_close(kept, values, rtol=0, atol=0)


def test_a_long_history_holds_few_allocations():
    history = history_of(map(point, range(STEPS)))
    assert len({tensor.untyped_storage().data_ptr() for value in history for tensor in value}) == 3 * (3 + 5)
