"""The iterative SCOPF. Start reading at `iscopf.py`; docs/developers.md has the words that are used here.

Other packages call `iscopf`, and know only its `Solution` and its `WarmStart`.
"""
