"""The nonlinear iteration: its start, its steps and the state at quadrature points."""
