"""The linear saddle-point solves: Krylov methods, preconditioners and smoothers."""
