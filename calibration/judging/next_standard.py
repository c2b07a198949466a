"""Which further standard would lower the uncertainty most.

Let x be (Re Γ, Im Γ, misfit) of any load as the calibration would measure it, and δ the calibration's errors with the
covariance C. Then x is off by M δ. Reading a standard s shows its own three numbers, with the noise N, which leaves

    C - C Mₛᵀ (Mₛ C Mₛᵀ + N)⁻¹ Mₛ C
"""

import numpy as np
from scipy.linalg import block_diag

from sixport_daq.calibration.applying.budget import GAMMA
from sixport_daq.calibration.applying.correction import Correction
from sixport_daq.calibration.known.standard import DEFAULT_UNCERTAINTY
from sixport_daq.core import tangent
from sixport_daq.core.arrays import Array, evenly
from sixport_daq.core.curve import to_powers, to_readings
from sixport_daq.core.model import Junction, to_forms
from sixport_daq.core.notes import Note, NoteKind
from sixport_daq.core.q_points import PROBES
from sixport_daq.core.solver import describe

_CANDIDATES = {
    "a matched load": 0j,
    "one with Γ near -1, such as a short": -1 + 0j,
    "one with Γ near +1, such as an open": 1 + 0j,
    "one with Γ near +j, such as a short behind an eighth of a wavelength": 1j,
    "one with Γ near -j, such as an open behind an eighth of a wavelength": -1j,
}
_SAMPLE = 5  # frequencies
_WORTH = 0.8  # share of the uncertainty that a standard may leave, and still be worth a word


def _variances(correction: Correction, frequency_index: int, incident: float) -> Array:
    """The mean variance of Γ over the Smith chart: as it is, and then after each candidate."""
    gamma, pairs = np.append(list(_CANDIDATES.values()), PROBES), correction.pairs[frequency_index]
    frequency = np.full(len(gamma), correction.frequency[frequency_index])
    values = to_readings(correction.laws, incident * Junction(pairs).powers(gamma), frequency)
    curves, power, sigma = to_powers(correction.laws, values, frequency)
    weighted = to_forms(pairs)[..., None] / sigma.T[:, None]
    influence = describe(weighted, (power / sigma).T, gamma, gamma).influence.transpose(2, 0, 1)  # (loads, 3, 4)
    by_junction = -incident * tangent.response_slopes(pairs, gamma[:, None]) / sigma[..., None]
    slopes = np.dstack([by_junction, curves.sensitivity().swapaxes(0, 1)])  # (loads, 4, size)
    m = (influence[..., None] * slopes[:, None]).reshape(len(gamma), 3, -1)
    c, probes = correction.covariance.whole(frequency_index), m[len(_CANDIDATES) :, GAMMA].reshape(-1, m.shape[2])
    variances = [np.einsum("ik,ik->", probes @ c, probes)]
    for own, g in zip(m[: len(_CANDIDATES)], influence, strict=False):
        n, tie = g @ g.T + block_diag(DEFAULT_UNCERTAINTY**2 * np.eye(2), 0), own @ c @ probes.T
        variances.append(variances[0] - (tie * np.linalg.solve(own @ c @ own.T + n, tie)).sum())
    return np.asarray(np.divide(variances, len(PROBES)))


def next_standard_note(correction: Correction, incident: Array) -> list[str]:
    if correction.source:
        return []
    with np.errstate(all="ignore"):
        sizes = [_variances(correction, index, incident[index]) for index in evenly(len(incident), _SAMPLE)]
        now, *after = np.sqrt(np.median(sizes, axis=0))
    if not min(after) < _WORTH * now:
        return []
    best = list(_CANDIDATES)[np.argmin(after)]
    text = (
        f"the standard that would help most next is {best}. It would bring the calibration's part of the uncertainty "
        f"from about {now:.2g} to {min(after):.2g}."
    )
    return [Note(text, "", NoteKind.NEXT_STANDARD, f"add a standard: {best}")]
