"""The sections of the report. Each is a module with a function ``report(bench)``."""
