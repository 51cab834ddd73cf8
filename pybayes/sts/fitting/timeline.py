"""The names of `pybayes.sts.series` that fits use."""

from pybayes.sts.series import Timeline, as_values, labelled, read, read_more

__all__ = ["Timeline", "as_values", "labelled", "read", "read_more"]
