from pybayes.pdfs.base cimport CPdf, Pdf
from pybayes.pdfs.gauss cimport AbstractGaussPdf, GaussPdf
from pybayes.pdfs.rv cimport RV, RVComp
