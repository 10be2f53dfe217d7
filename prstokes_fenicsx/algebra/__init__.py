"""Block matrices, stored once for assembly, products and smoothing."""
