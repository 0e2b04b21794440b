import threading

import pytest

from bayeslm.numerics.threads import Team


def test_a_team_works_side_by_side_and_keeps_the_order():
    all_three = threading.Barrier(3, timeout=30)

    def square(number):
        all_three.wait()
        return number**2

    assert Team(3).map(square, range(9)) == [number**2 for number in range(9)]


@pytest.mark.parametrize("in_caller", [True, False])
def test_an_error_in_any_thread_reaches_the_caller(in_caller):
    caller, both = threading.get_ident(), threading.Barrier(2, timeout=30)

    def fail(_):
        both.wait()
        if (threading.get_ident() == caller) == in_caller:
            raise KeyError

    with pytest.raises(KeyError):
        Team(2).map(fail, range(2))
