cimport pybayes.wrappers._resampling as _resampling
