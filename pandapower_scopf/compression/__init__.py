"""Compress a post-contingency state into its active region and an REI equivalent of the rest (paper, section II.C)."""
