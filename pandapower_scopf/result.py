"""The one class of ours that users' pickled nets name."""

from __future__ import annotations


class StoredName(str):
    """A contingency's name in the net. Pickled nets refer to this class, so it must stay where it is.

    `pandapower.from_pickle` turns every index into integers and gives up on the whole net unless that is a TypeError.
    """

    __slots__ = ()

    def __int__(self) -> int:
        raise TypeError("A contingency's name is not a number.")
