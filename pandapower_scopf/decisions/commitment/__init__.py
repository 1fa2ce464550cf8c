"""Unit commitment, and redispatch orders of a least size.

A relaxed SCOPF, in which every unit runs but may go down to 0 MW, gives the tangents of a mixed-integer program. The
SCOPF then confirms what that program proposes, and what it finds goes back into the program as cuts.
"""
