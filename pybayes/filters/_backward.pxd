cimport pybayes.filters._transition as transition
cimport pybayes.wrappers._random as _random
cimport pybayes.wrappers._resampling as _resampling
