cpdef tuple predict(object means, object covs, object A, object Q)
cpdef object distances(object means, object covs, object C, object R, object ys)
cpdef tuple update(object means, object covs, object C, object R, object ys, object rows)
