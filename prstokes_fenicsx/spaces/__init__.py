"""The velocity spaces: Crouzeix-Raviart, P1 and the P2-bubble space W."""
