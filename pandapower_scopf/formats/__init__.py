"""Read the files that planners already have."""

from pandapower_scopf.formats.case import read_case
from pandapower_scopf.formats.contingencies import read_contingencies

__all__ = ["read_case", "read_contingencies"]
