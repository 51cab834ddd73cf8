"""Random variables and probability densities."""

from pybayes.pdfs.base import CPdf, Pdf
from pybayes.pdfs.conditional_gauss import GaussCPdf, LinGaussCPdf, MLinGaussCPdf
from pybayes.pdfs.gauss import AbstractGaussPdf, GaussPdf, LogNormPdf
from pybayes.pdfs.rv import RV, RVComp

__all__ = [
    "RV",
    "RVComp",
    "CPdf",
    "Pdf",
    "AbstractGaussPdf",
    "GaussPdf",
    "LogNormPdf",
    "MLinGaussCPdf",
    "LinGaussCPdf",
    "GaussCPdf",
]
