"""The decay of multi-echo images: T2*, the signal at TE = 0, and the part that is not CSF.

Images are (echo, ...) arrays and times are seconds. A voxel with no signal at some echo is NaN.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_SHORTEST_T2STAR = 0.005
_MAX_FRACTION = 1.5  # noise takes a fraction beyond 1, and cutting it there would bias its mean


class Decay:
    """A mono-exponential fit to the logarithm, with each echo weighted by its squared mean.

    The weights are fixed by the `means`, so that noise in a volume does not bias its own fit.
    """

    def __init__(self, echo_times: Sequence[float], means: np.ndarray) -> None:
        times = np.reshape(echo_times, (-1, *[1] * (means.ndim - 1)))
        weights = _positive(means).astype(float) ** 2
        weights /= weights.sum(axis=0)
        centre = (weights * times).sum(axis=0)
        self._slope = weights * (times - centre) / (weights * (times - centre) ** 2).sum(axis=0)
        self._intercept = (weights - centre * self._slope).astype(np.float32)

    def t2star(self, images: np.ndarray) -> np.ndarray:
        """T2* in seconds; NaN where the signal does not decay."""
        return 1 / _positive(-(self._slope * np.log(_positive(images))).sum(axis=0))

    def extrapolate(self, images: np.ndarray) -> np.ndarray:
        """The signal at TE = 0, which holds no BOLD contrast (Huber 2015, section 3.1.2)."""
        return np.exp((self._intercept * np.log(_positive(images))).sum(axis=0))


@dataclass(frozen=True)
class NoiseFloor:
    """The squared noise-to-signal ratios of a nulled and a not-nulled image.

    Magnitude noise raises their ratio by half the sum of the two. As BOLD brightens both images
    that excess shrinks, which passes for dilation, most of all at late echoes.
    """

    nulled: np.ndarray
    not_nulled: np.ndarray

    @classmethod
    def of(cls, ratio: np.ndarray, sd: np.ndarray) -> "NoiseFloor":
        """From the mean of nulled ÷ not-nulled, and its standard deviation over time."""
        not_nulled = sd**2 / (1 + ratio**2)
        return cls(not_nulled / ratio**2, not_nulled)

    def images(self, ratio: np.ndarray, not_nulled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The noise-free nulled and not-nulled images, from the two means."""
        true = not_nulled / (1 + self.not_nulled / 2)
        return true * ratio / (1 + (self.nulled + self.not_nulled) / 2), true

    def vaso_change(self, vaso: np.ndarray, bold: np.ndarray) -> np.ndarray:
        """The noise-free change of the ratio, from its measured change and the not-nulled one."""
        return vaso + self.nulled * (vaso + bold) + self.not_nulled * bold


def parenchyma_fractions(
    echo_times: Sequence[float] | np.ndarray,
    nulled: np.ndarray,
    not_nulled: np.ndarray,
    t2star_csf: float,
    blood_factor: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The fractions of two (echo, voxel) mean images that are not CSF, from three echoes or more.

    CSF decays slowly, so it dilutes the VASO change more at each echo, which would pass for venous
    dilation. The nulled image has no blood: it is fitted as CSF and a parenchyma of free T2*. In
    the not-nulled image that parenchyma has `blood_factor` (echo,) times as much signal.
    """
    times = np.asarray(echo_times, float)
    # With CSF's decay divided out, its signal is a constant, which differences remove.
    flat = [image * np.exp(times / t2star_csf)[:, None] for image in (nulled, not_nulled)]
    decay = np.exp(-np.outer(times, _rate_beyond_csf(times, flat[0], t2star_csf)))

    def fraction(signal: np.ndarray, shape: np.ndarray) -> np.ndarray:
        centred = shape - shape.mean(axis=0)
        amount = (centred * signal).sum(axis=0) / (centred**2).sum(axis=0)
        return np.clip(amount * shape / _positive(signal), 0, _MAX_FRACTION)

    return fraction(flat[0], decay), fraction(flat[1], decay * blood_factor[:, None])


def parenchyma_t2star(
    echo_times: np.ndarray, nulled: np.ndarray, t2star_csf: float | None = None
) -> np.ndarray:
    """The T2* in seconds of the tissue in (echo, m) nulled signals, which hold no blood.

    With three echoes or more and `t2star_csf`, the signal of CSF is fitted beside it. CSF can only
    lengthen the decay, so the result is never longer than that of a single exponential.
    """
    single = Decay(list(echo_times), nulled).t2star(nulled)
    if t2star_csf is None or echo_times.size < 3:
        return single
    flat = nulled * np.exp(echo_times / t2star_csf)[:, None]
    return np.minimum(1 / (_rate_beyond_csf(echo_times, flat, t2star_csf) + 1 / t2star_csf), single)


def _rate_beyond_csf(times: np.ndarray, flat: np.ndarray, t2star_csf: float) -> np.ndarray:
    """The rate of the exponential in (echo, m) signals that are one exponential and a constant."""
    three = np.argsort(times)[[0, times.size // 2, -1]]
    rates = np.geomspace(1 / _SHORTEST_T2STAR, 1 / t2star_csf, 512)
    expected = np.diff(np.exp(-np.outer(rates, times[three]))).T
    seen = np.diff(flat[three], axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.interp(seen[1] / seen[0], expected[1] / expected[0], rates)


def _positive(values: np.ndarray) -> np.ndarray:
    return np.where(values > 0, values, np.nan)
