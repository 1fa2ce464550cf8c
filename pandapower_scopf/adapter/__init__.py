"""pandapower tables to arrays and back. Only this package touches pandapower's private API."""
