"""Covariance structures: the forms that the covariance of one level's effects can take."""

from cdemodels.covariances.catalogue import find, register
from cdemodels.covariances.structure import CovarianceTerm, Structure, consecutive_terms
from cdemodels.covariances.unstructured import Unstructured

__all__ = ["CovarianceTerm", "Structure", "Unstructured", "consecutive_terms", "find", "register"]
