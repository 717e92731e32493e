"""Modules that load their members late must still answer for names that they lack."""

import pickle

from scipy.special import expit

import seqstan
from seqstan.report import figures


def test_pickle_can_search_them_for_a_users_function():
    assert not hasattr(seqstan, "expit") and not hasattr(figures, "expit")
    assert pickle.loads(pickle.dumps(expit)) is expit
    assert hasattr(figures, "forest")
