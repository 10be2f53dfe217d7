"""Pressure-robust solvers for slow non-Newtonian flow in FEniCSx."""
