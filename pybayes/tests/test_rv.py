"""Random variables and their components."""

import copy
import pickle

import numpy as np
import pytest

from pybayes import RV, RVComp

a, b, c = RVComp(1, "a"), RVComp(2, "b"), RVComp(3)


def test_component():
    assert (b.dimension, b.name, c.name) == (2, "b", None)
    assert RVComp(np.int32(4)).dimension == 4
    assert repr(b) == "RVComp(2, 'b')"


@pytest.mark.parametrize(
    ("arguments", "error"),
    [((1.0,), TypeError), (("1",), TypeError), ((1, 5), TypeError), ((0,), ValueError)],
)
def test_bad_components(arguments, error):
    with pytest.raises(error, match=r"dimension|name"):
        RVComp(*arguments)


def test_variables_join_components_variables_and_sequences():
    for rv in (RV(a, b, c), RV(RV(a, b), c), RV([a, b], (c,))):
        assert (rv.components, rv.dimension, rv.name) == ([a, b, c], 6, "[a, b, ?]")
    assert (RV().components, RV().dimension, RV().name) == ([], 0, "[]")


@pytest.mark.parametrize("source", [1, "ab", None, [a, 1], [[a]]])
def test_bad_variables(source):
    with pytest.raises(TypeError, match="RVComp"):
        RV(source)


def test_membership_goes_by_identity():
    rv = RV(a, b)
    assert rv.contains(a)
    assert not rv.contains(RVComp(1, "a"))
    others = ([], [b], [b, a], [b, c], [c], [c, b, a])
    assert [rv.contains_all(parts) for parts in others] == [1, 1, 1, 0, 0, 0]
    assert [rv.contains_any(parts) for parts in others] == [0, 1, 1, 1, 0, 1]
    assert [rv.contained_in(parts) for parts in others] == [0, 0, 1, 0, 0, 1]


def test_indexed_in():
    assert np.arange(6.0).take(RV(c, a).indexed_in(RV(a, b, c))).tolist() == [3, 4, 5, 0]
    assert np.arange(6.0).take(RV().indexed_in(RV(a))).tolist() == []
    with pytest.raises(ValueError, match=r"'b'.* is not a component"):
        RV(b).indexed_in(RV(a, c))


def test_copies_keep_the_components_and_pickles_keep_their_sharing():
    rv = RV(a, b)
    rv.name = "state"
    for clone in (copy.copy(rv), copy.deepcopy(rv)):
        assert clone is not rv
        assert (clone.components, clone.name) == ([a, b], "state")
    whole, part = pickle.loads(pickle.dumps((rv, RV(b))))
    assert (whole.name, part.indexed_in(whole).tolist()) == ("state", [1, 2])
