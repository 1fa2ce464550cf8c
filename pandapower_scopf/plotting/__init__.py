"""Draw pictures of results. Each function takes an optional `ax` and returns the axes. See docs/plotting.md.

matplotlib is imported only when a picture is drawn.
"""

from pandapower_scopf.plotting import page  # noqa: F401  (registers the pictures of to_html)
from pandapower_scopf.plotting.capacity import plot_hosting_capacity
from pandapower_scopf.plotting.convergence import plot_convergence
from pandapower_scopf.plotting.grid import plot_active_region, plot_grid
from pandapower_scopf.plotting.loading import plot_loading
from pandapower_scopf.plotting.redispatch import plot_redispatch
from pandapower_scopf.plotting.schedule import (
    plot_binding,
    plot_commitment,
    plot_dispatch,
    plot_failures,
    plot_prices,
    plot_state_of_charge,
    plot_worst_loading,
)

__all__ = [
    "plot_active_region",
    "plot_binding",
    "plot_commitment",
    "plot_convergence",
    "plot_dispatch",
    "plot_failures",
    "plot_grid",
    "plot_hosting_capacity",
    "plot_loading",
    "plot_prices",
    "plot_redispatch",
    "plot_state_of_charge",
    "plot_worst_loading",
]
