"""The SCOPF as variables, rows and objective terms: the intact grid, the post-contingency states and their limits."""
