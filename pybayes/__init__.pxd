from pybayes.filters cimport *
from pybayes.pdfs cimport *
