"""The outer search, which changes the intact grid and has the SCOPF confirm each change.

`search.py` is the loop. A `Strategy` proposes the changes: `switching` here, and `reinforcement` in its own package.
"""
