"""The post-contingency OPF, which finds corrective actions."""
