cpdef bint overrides(instance, base, tuple names) except -1
