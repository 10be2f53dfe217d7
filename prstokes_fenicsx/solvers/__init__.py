"""Nonlinear and linear solvers. They know a method only through its interface."""
