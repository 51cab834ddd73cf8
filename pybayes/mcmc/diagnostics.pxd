cimport pybayes._core.arrays as arrays
