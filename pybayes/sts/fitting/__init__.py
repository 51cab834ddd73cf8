"""Maximum likelihood, and what a fitted model can tell. Nothing here imports a component."""
