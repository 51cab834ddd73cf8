"""Random variables and probability densities."""

from pybayes.pdfs.adapter import ScipyPdf
from pybayes.pdfs.base import CPdf, Pdf
from pybayes.pdfs.conditional_gauss import GaussCPdf, LinGaussCPdf, MLinGaussCPdf
from pybayes.pdfs.empirical import EmpPdf
from pybayes.pdfs.empirical_base import AbstractEmpPdf
from pybayes.pdfs.empirical_marginalized import MarginalizedEmpPdf
from pybayes.pdfs.functional import AdditiveNoiseCPdf, PoissonCPdf
from pybayes.pdfs.gamma import GammaCPdf, GammaPdf, InverseGammaCPdf, InverseGammaPdf
from pybayes.pdfs.gauss import AbstractGaussPdf, GaussPdf, LogNormPdf
from pybayes.pdfs.mixture import MixturePdf
from pybayes.pdfs.product import ProdCPdf, ProdPdf
from pybayes.pdfs.rv import RV, RVComp
from pybayes.pdfs.student import StudentTPdf
from pybayes.pdfs.truncated import TruncatedNormPdf
from pybayes.pdfs.uniform import UniPdf

__all__ = [
    "RV",
    "RVComp",
    "CPdf",
    "Pdf",
    "AbstractGaussPdf",
    "GaussPdf",
    "LogNormPdf",
    "TruncatedNormPdf",
    "StudentTPdf",
    "UniPdf",
    "GammaPdf",
    "InverseGammaPdf",
    "AbstractEmpPdf",
    "EmpPdf",
    "MarginalizedEmpPdf",
    "MixturePdf",
    "ProdPdf",
    "ScipyPdf",
    "MLinGaussCPdf",
    "LinGaussCPdf",
    "GaussCPdf",
    "GammaCPdf",
    "InverseGammaCPdf",
    "AdditiveNoiseCPdf",
    "PoissonCPdf",
    "ProdCPdf",
]
