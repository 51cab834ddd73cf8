"""Components with free parameters, one family a file."""
