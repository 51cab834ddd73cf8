cpdef as_part(part, str name, bint conditional)
