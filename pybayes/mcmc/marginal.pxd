cimport pybayes._arrays as arrays
