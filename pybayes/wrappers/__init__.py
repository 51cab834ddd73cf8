"""Twins: each module here is NumPy in ``x.py`` and typed C in ``x.pyx`` and ``x.pxd``.

Both offer the same functions. They trust the values that they are given, but the C twins check
the type and size of each array before taking its address, so no call can read out of bounds.
"""
