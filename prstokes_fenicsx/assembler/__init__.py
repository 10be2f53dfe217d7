"""The option ``assembler="ufl"``: DOLFINx assembles the forms of ``methods/forms.py``."""
