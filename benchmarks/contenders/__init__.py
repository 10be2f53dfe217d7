"""The cases and the solvers. Each solver is a module with a function ``solve(job)``."""
