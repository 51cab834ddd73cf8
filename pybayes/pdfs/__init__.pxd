from pybayes.pdfs.base cimport CPdf, Pdf
from pybayes.pdfs.conditional_gauss cimport GaussCPdf, LinGaussCPdf, MLinGaussCPdf
from pybayes.pdfs.gauss cimport AbstractGaussPdf, GaussPdf, LogNormPdf
from pybayes.pdfs.rv cimport RV, RVComp
