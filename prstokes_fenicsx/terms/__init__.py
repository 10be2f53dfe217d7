"""What joins the viscous term in the momentum equation: inertia, backflow and users' forms."""
