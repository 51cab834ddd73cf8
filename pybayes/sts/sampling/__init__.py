"""The posterior of a structural model's parameters. Nothing here imports a component."""
