from pybayes.pdfs.adapter cimport ScipyPdf
from pybayes.pdfs.base cimport CPdf, Pdf
from pybayes.pdfs.conditional_gauss cimport GaussCPdf, LinGaussCPdf, MLinGaussCPdf
from pybayes.pdfs.empirical cimport EmpPdf
from pybayes.pdfs.empirical_base cimport AbstractEmpPdf
from pybayes.pdfs.empirical_marginalized cimport MarginalizedEmpPdf
from pybayes.pdfs.functional cimport AdditiveNoiseCPdf, PoissonCPdf
from pybayes.pdfs.gamma cimport GammaCPdf, GammaPdf, InverseGammaCPdf, InverseGammaPdf
from pybayes.pdfs.gauss cimport AbstractGaussPdf, GaussPdf, LogNormPdf
from pybayes.pdfs.mixture cimport MixturePdf
from pybayes.pdfs.product cimport ProdCPdf, ProdPdf
from pybayes.pdfs.rv cimport RV, RVComp
from pybayes.pdfs.student cimport StudentTPdf
from pybayes.pdfs.truncated cimport TruncatedNormPdf
from pybayes.pdfs.uniform cimport UniPdf
