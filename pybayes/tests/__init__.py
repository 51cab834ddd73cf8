"""The unit tests. They ship with the package: ``python -m pybayes.tests``."""
