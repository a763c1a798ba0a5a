"""glmmTMB's structures, written as a user would, to show that the interface takes them."""

import re

import numpy as np
from scipy.linalg import block_diag, toeplitz

from cdemodels.covariances import Structure


def correlations(covariance):
    deviations = np.sqrt(np.diag(covariance))
    return covariance / np.outer(deviations, deviations)


def exchangeable(diagonal, other, width):
    return toeplitz([diagonal, *[other] * (width - 1)])


class Diagonal(Structure):
    name = "diag"

    def parameter_names(self):
        return {name: (a, a) for a, name in enumerate(self.effects)}

    def covariance(self, theta):
        return np.diag(theta)

    def parameters(self, covariance):
        return np.diag(covariance)


class EqualCompound(Structure):
    name = "homcs"

    def parameter_names(self):
        return {"sd": (0, 0), "rho": (1, 0)}

    def covariance(self, theta):
        return exchangeable(*theta, self.width)

    def parameters(self, covariance):
        return np.array(
            [np.diag(covariance).mean(), covariance[np.triu_indices(self.width, 1)].mean()]
        )


class EqualToeplitz(Structure):
    name = "homtoep"

    def parameter_names(self):
        return {f"lag {lag}" if lag else "sd": (lag, 0) for lag in range(self.width)}

    def covariance(self, theta):
        return toeplitz(theta)

    def parameters(self, covariance):
        return np.array([np.diag(covariance, lag).mean() for lag in range(self.width)])


class Compound(Structure):
    name = "cs"

    def parameter_names(self):
        return {name: (a, a) for a, name in enumerate(self.effects)} | {"rho": (1, 0)}

    def covariance(self, theta):
        return np.outer(theta[:-1], theta[:-1]) * exchangeable(1, theta[-1], self.width)

    def parameters(self, covariance):
        rho = correlations(covariance)[np.triu_indices(self.width, 1)].mean()
        return np.append(np.sqrt(np.diag(covariance)), rho)

    def boundary(self, theta):
        return np.diag([*theta[:-1], 1 - theta[-1], 1 + (self.width - 1) * theta[-1]])


class Toeplitz(Structure):
    name = "toep"

    def parameter_names(self):
        lags = {f"lag {lag}": (lag, 0) for lag in range(1, self.width)}
        return {name: (a, a) for a, name in enumerate(self.effects)} | lags

    def covariance(self, theta):
        deviations, rho = np.split(theta, [self.width])
        return np.outer(deviations, deviations) * toeplitz([1, *rho])

    def parameters(self, covariance):
        rho = [np.diag(correlations(covariance), lag).mean() for lag in range(1, self.width)]
        return np.append(np.sqrt(np.diag(covariance)), rho)

    def boundary(self, theta):
        return block_diag(np.diag(theta[: self.width]), toeplitz([1, *theta[self.width :]]))


class AR1(Structure):
    name = "ar1"

    def parameter_names(self):
        return {"sd": (0, 0), "rho": (1, 0)}

    def covariance(self, theta):
        return theta[0] * toeplitz(theta[1] ** np.arange(self.width))

    def parameters(self, covariance):
        return np.array([np.diag(covariance).mean(), np.diag(correlations(covariance), 1).mean()])

    def boundary(self, theta):
        return np.diag([theta[0], 1 - theta[1], 1 + theta[1]])


class OrnsteinUhlenbeck(AR1):
    """The times are read from the effects' names. The first gap must be the shortest."""

    name = "ou"

    def covariance(self, theta):
        times = np.array([float(re.findall(r"[\d.]+", name)[-1]) for name in self.effects])
        return theta[0] * theta[1] ** (np.abs(times - times[:, None]) / (times[1] - times[0]))

    def parameters(self, covariance):
        return np.array([np.diag(covariance).mean(), max(correlations(covariance)[1, 0], 1e-12)])

    def boundary(self, theta):
        return np.diag([theta[0], 1 - theta[1], theta[1]])


ALL = [Diagonal, EqualCompound, EqualToeplitz, Compound, Toeplitz, AR1, OrnsteinUhlenbeck]
