from pybayes.filters.base cimport Filter
