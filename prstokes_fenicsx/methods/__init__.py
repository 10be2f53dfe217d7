"""The four discretisations, behind the one interface that the solvers use."""
