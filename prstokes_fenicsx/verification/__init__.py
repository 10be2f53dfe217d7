"""The paper's test cases and convergence tables, for the demos and the tests. Private."""
