"""Preventive switching: which elements to open or close, and which buses to split, in the intact grid.

The candidates pass three sieves: first-order gains for all, a linear SCOPF for dozens, and the AC SCOPF for a few.
"""
