"""The mesh as arrays: cells, points in them, quadrature and connected pieces."""
