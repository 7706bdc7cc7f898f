"""A fit's methods take only bools as flags, and hand out nothing that a later answer reads."""

from contextlib import suppress

import numpy as np
import pytest

import jaxbiv as jb


def test_a_flag_is_a_bool(clayton, eyes):
    with pytest.raises(jb.InputError, match="given_partner must be True or False, not Pairs"):
        clayton.residuals(eyes)
    with pytest.raises(jb.InputError, match="robust must be True or False"):
        clayton.wald_test(["theta"], robust="no")
    with pytest.raises(jb.InputError, match="robust must be True or False"):
        clayton.delta(lambda p: p["theta"], robust="no")


def test_changing_what_a_fit_handed_out_changes_no_later_answer():
    model, times = (
        jb.model("independent", "exponential"),
        np.random.default_rng(0).random((2, 3, 9)),
    )
    batch = jb.fit_batch(model, jb.Pairs.complete(*times))
    fit = jb.fit(model, jb.Pairs.complete(*times[:, 0]))
    answers = (
        *(lambda: batch.loglik, lambda: batch.iterations, lambda: batch.aic, lambda: batch.bic),
        lambda: batch.wald_test({"rate1": 1}).statistic,
        lambda: fit.robust_cov.values,
        lambda: fit.residuals()["residual1"].values,
    )
    before = [np.array(answer()) for answer in answers]
    for answer in answers:
        with suppress(ValueError):
            answer()[...] = -7
    for answer, wanted in zip(answers, before, strict=True):
        np.testing.assert_array_equal(answer(), wanted)
