import pytest
import torch

from torchisindy.threads import in_parallel


@pytest.fixture
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


def test_results_come_in_order_with_few_items_read_ahead(three_threads):
    items = iter(range(100))
    squares = in_parallel(lambda k: k * k, items)
    assert [next(squares) for _ in range(5)] == [0, 1, 4, 9, 16]
    assert next(items) == 11
    squares.close()


def test_an_error_reaches_the_caller_who_gets_the_threads_back(three_threads):
    with pytest.raises(ZeroDivisionError):
        list(in_parallel(lambda k: 1 / k, range(-5, 5)))
    assert torch.get_num_threads() == 3
