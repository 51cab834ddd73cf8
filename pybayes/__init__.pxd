from pybayes.filters cimport *
from pybayes.pdfs cimport *
from pybayes.statespace cimport *
