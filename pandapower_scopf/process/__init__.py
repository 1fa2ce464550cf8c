"""What belongs to the user's whole process, borrowed so that nothing is left behind: threads, warnings, signals."""

from pandapower_scopf.process.forks import look_after_worker_pool
from pandapower_scopf.process.interrupts import all_or_nothing, held_interrupts, raise_lost_interrupt, sure_interrupts
from pandapower_scopf.process.shared_setting import SharedSetting
from pandapower_scopf.process.threads import call_in_side_thread, one_blas_thread
from pandapower_scopf.process.warning_filters import ignored_warnings

look_after_worker_pool()

__all__ = [
    "SharedSetting",
    "all_or_nothing",
    "call_in_side_thread",
    "held_interrupts",
    "ignored_warnings",
    "one_blas_thread",
    "raise_lost_interrupt",
    "sure_interrupts",
]
