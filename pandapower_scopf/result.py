"""The one class of ours that nets pickled by earlier releases name."""

from __future__ import annotations


class StoredName(str):
    """A contingency's name in such a net, so the class must stay where it is.

    `pandapower.from_pickle` turns every index into integers and gives up on the whole net unless that is a TypeError.
    """

    __slots__ = ()

    def __int__(self) -> int:
        raise TypeError("A contingency's name is not a number.")
