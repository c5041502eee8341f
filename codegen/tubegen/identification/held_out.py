"""Cross-validation: each row's errors under a model that was fitted without that row's fold."""

from collections.abc import Sequence

import numpy as np

from tubegen.arrays import Array
from tubegen.identification.model import Model
from tubegen.identification.predictions import Replay, errors_ahead, noise_response, recent
from tubegen.identification.record import Indices, Mask, Record

FOLDS = 5
_STRIPE = 5
_NEARLY_ALL = 0.95
_STRETCH, _CHUNK = 2000, 100  # rows


def fold_labels(record: Record) -> Indices:
    """The fold of each row: five stretches of the log, or short stripes if the fit needs every stretch."""
    rows, squares = np.arange(len(record)), record.moves**2
    labels, shares = rows * FOLDS // len(rows), squares / np.maximum(squares.sum(axis=0), 1e-300)
    for fold in range(FOLDS):
        has_the_moves = shares[labels == fold].sum() > _NEARLY_ALL * shares.sum()
        if has_the_moves or not np.ptp(record.drivers[labels != fold], axis=0).all():
            return rows // max(min(_STRIPE, len(rows) // (4 * FOLDS)), 1) % FOLDS
    return labels


def liveliest_rows(record: Record) -> Mask:
    """Those that models are fitted to: of a long log, each fifth's stretch where the drivers move most."""
    if len(record) <= FOLDS * _STRETCH:
        return np.ones(len(record), dtype=bool)
    kept, squares = np.zeros(len(record), dtype=bool), record.moves**2
    shares = squares / np.maximum(squares.sum(axis=0), 1e-300)
    # A move tells most when the stretch has some rest before it, and the response after it.
    window = np.interp(np.arange(_STRETCH), [0, _STRETCH // 5, _STRETCH], [0, 1, 0])
    for rows in np.array_split(np.arange(len(record)), FOLDS):
        starts = range(rows[0], rows[-1] + 2 - _STRETCH, _CHUNK)
        start = max(starts, key=lambda start: np.sqrt(window @ shares[start : start + _STRETCH]).sum())
        kept[start : start + _STRETCH] = True
    return kept


def held_out_errors(
    models: Sequence[Model], record: Record, labels: Indices, look_aheads: Sequence[int]
) -> Array:
    """By look-ahead, row and output, from each fold's model. NaN where a run is too young to predict."""
    steps = np.array(look_aheads)
    errors = np.empty((len(steps), *record.readings.shape))
    for fold, model in enumerate(models):
        if not len(rows := np.flatnonzero(labels == fold)):
            continue
        near = slice(max(rows[0] - _STRETCH, 0), rows[-1] + _STRETCH)
        pasts = recent(Replay(model, record.between(near)).innovations, steps.max())[rows - near.start]
        errors[:, rows] = errors_ahead(pasts, noise_response(model, steps.max()))[steps - 1]
    errors[record.ages < models[0].lead + steps[:, None] - 1] = np.nan
    return errors


def own_errors(model: Model, record: Record, look_aheads: Sequence[int]) -> Array:
    """The same for one model of all rows."""
    return held_out_errors([model], record, np.zeros_like(record.ages), look_aheads)
