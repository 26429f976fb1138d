"""One Gauss-Newton step over a whole network, with independent priors, and its covariance."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from linecal.estimators.numerics.sparse import Factors, Pattern
from linecal.model.arrays import Floats, Ints


class PosteriorTerm(NamedTuple):
    """A batch of sums of squares, each in a few local unknowns."""

    slots: Ints
    """(count, size, width) A local unknown is the mean of the network's unknowns at these positions."""
    information: Floats
    """(count, size + 1, size + 1) `AᵀA`, where `A` is the derivatives with the residuals beside them."""

    def left_by(self, step: Floats) -> Floats:
        """(count,) The sums of squares after a step of the network's unknowns."""
        local = np.hstack([step[self.slots].mean(axis=2), np.ones((len(self.slots), 1))])
        return np.asarray(np.einsum("li,lij,lj->l", local, self.information, local))


class PhasePosterior:
    def __init__(self, terms: Sequence[PosteriorTerm], sigma: Floats, to_prior: Floats) -> None:
        """`to_prior` is the priors' centres less the point at which the terms were linearised."""
        size = len(sigma)
        everything = np.arange(size)
        firsts, seconds, values = [everything], [everything], [np.ones(size)]
        pull = to_prior / sigma
        for slots, information in terms:
            width = slots.shape[2]
            flat = slots.reshape(len(slots), slots.shape[1] * width)
            scale = sigma[flat] / width
            submatrix = information[:, :-1, :-1].repeat(width, axis=1).repeat(width, axis=2)
            first, second = np.broadcast_arrays(flat[:, :, None], flat[:, None])
            upper = first <= second
            firsts.append(first[upper])
            seconds.append(second[upper])
            values.append((submatrix * scale[:, :, None] * scale[:, None])[upper])
            pull -= np.bincount(
                flat.ravel(), (information[:, :-1, -1].repeat(width, axis=1) * scale).ravel(), size
            )
        pattern = Pattern(size, np.concatenate(firsts), np.concatenate(seconds))
        self._sigma = sigma
        self._factors = Factors(pattern.upper(np.concatenate(values)))
        scaled = self._factors.solve(pull)
        self.step: Floats = scaled * sigma
        self.distance = float(np.sqrt(abs(scaled @ pull)))
        """The step's length in sigmas; no function of the unknowns moves by more."""

    def covariance(self, slots: Ints) -> Floats:
        """(count, size, size) Of local unknowns that share a term."""
        count, size, width = slots.shape
        flat = slots.reshape(count, -1)
        first, second = np.broadcast_arrays(flat[:, :, None], flat[:, None])
        entries = self._factors.inverse(first, second) * self._sigma[first] * self._sigma[second]
        return np.asarray(entries.reshape(count, size, width, size, width).mean(axis=(2, 4)))
