"""Random variables and probability densities."""

from pybayes.pdfs.base import CPdf, Pdf
from pybayes.pdfs.gauss import AbstractGaussPdf, GaussPdf
from pybayes.pdfs.rv import RV, RVComp

__all__ = [
    "RV",
    "RVComp",
    "CPdf",
    "Pdf",
    "AbstractGaussPdf",
    "GaussPdf",
]
