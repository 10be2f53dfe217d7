"""The mesh as arrays: cells, points in them, quadrature, tags and periodic seams."""
