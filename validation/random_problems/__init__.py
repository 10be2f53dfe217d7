"""Small random problems, each posed again in ways that must not change its answer."""
