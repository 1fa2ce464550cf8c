"""Read the variables that a MATLAB data file defines. No file is ever executed: its arithmetic is worked out here.

matpowercaseframes picks matrices out with patterns, so it passes over code that changes them, reads `1,5` as 1.5
and knows no line numbers. Here every statement is either understood or refused.
"""

from pandapower_scopf.formats.mfile.constants import CONSTANTS
from pandapower_scopf.formats.mfile.script import Script, read_script
from pandapower_scopf.formats.mfile.workspace import Variable

__all__ = ["CONSTANTS", "Script", "Variable", "read_script"]
