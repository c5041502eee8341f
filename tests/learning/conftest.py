import copy

import pytest

import tubegen
from cases import cart


@pytest.fixture(scope="module")
def _mpc():
    return tubegen.compile(cart(learn=["h", "H", "K", "m"]))


@pytest.fixture
def mpc(_mpc):
    """A fresh controller of the cart, with its cost, gain and set to learn."""
    return copy.copy(_mpc)
