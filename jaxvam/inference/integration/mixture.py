"""An effect given θ is normal, so over draws of θ it is a mixture of normals."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize.elementwise import find_root
from scipy.special import ndtr

TAIL = 0.025


class Mixture(NamedTuple):
    """For each of n quantities, an equal mixture of one normal from each draw."""

    means: Float[np.ndarray, "draws n"]
    variances: Float[np.ndarray, "draws n"]

    def moments(self) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
        """Return each quantity's mean and standard deviation."""
        return self.means.mean(0), np.sqrt(self.variances.mean(0) + self.means.var(0))

    def below(self, limit: np.ndarray, which: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return, for each draw, the chance that each of `which` lies below its limit."""
        deviations = np.sqrt(self.variances[:, which]).clip(1e-300)
        return ndtr((limit - self.means[:, which]) / deviations)

    def summary(self) -> Float[np.ndarray, "4 n"]:
        """Return each quantity's mean, its deviation, and the two limits of its 95% interval."""
        mean, deviation = self.moments()

        def excess(x: np.ndarray, n: np.ndarray, chance: np.ndarray) -> np.ndarray:
            return self.below(mean[n] + x * deviation[n], n).mean(0) - chance

        def quantile(chance: float) -> np.ndarray:
            # By Cantelli's inequality, no such limit lies seven deviations out.
            arguments = (np.arange(len(mean)), chance)
            root = find_root(excess, (-7, 7), args=arguments, tolerances={"xatol": 1e-6})
            return mean + root.x * deviation

        return np.array([mean, deviation, quantile(TAIL), quantile(1 - TAIL)])

    def tail_error(self, n_chains: int) -> float:
        """Return the worst Monte Carlo error of a tail's chance, from how far the chains disagree.

        The draws must be in order move by move, and within a move chain by chain.
        """
        mean, deviation = self.moments()
        tails = np.hstack([self.below(mean + side * 2 * deviation) for side in (-1, 1)])
        by_chain = tails.reshape(-1, n_chains, tails.shape[1]).mean(0)
        return float(by_chain.std(0, ddof=1).max() / np.sqrt(n_chains))
