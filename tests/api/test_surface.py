"""A profile over two interests, against the exact one of a normal linear model."""

import numpy as np
import pytest
from common import (
    LINEAR,
    META,
    SAME,
    linear_data,
    member,
    random_studies,
    studies,
)
from scipy import stats

import hola

BATCH = random_studies(5, 300)


def test_a_surface_is_the_exact_profile_and_w_star_is_near_f():
    data, first, second = linear_data(), np.linspace(-0.5, 1.5, 5), np.linspace(-1, 1, 4)
    surface = LINEAR.fit(data).profile(["beta[1]", "beta[2]"], [first, second])
    least = np.linalg.lstsq(data["X"], data["y"])[1][0]
    rest = data["y"] - first[:, None, None] * data["X"][:, 1] - second[:, None] * data["X"][:, 2]
    rss = 12 * rest.var(axis=2)
    assert surface.loglik == pytest.approx(-6 * (np.log(2 * np.pi * rss / 12) + 1), **SAME)
    assert surface.w == pytest.approx(12 * np.log(rss / least), **SAME)
    exact = stats.f.sf((rss / least - 1) * 9 / 2, 2, 9)
    assert stats.chi2.sf(surface.wstar, 2) == pytest.approx(exact, abs=0.01)  # W's is off by 0.1
    frame = surface.to_frame()
    assert frame.loc[6, ["first", "second", "w"]].tolist() == [first[1], second[2], surface.w[1, 2]]
    assert "W* over beta[1] (rows)" in str(surface)


def test_the_default_surface_holds_its_regions_and_the_plot_draws_their_edges():
    fit = META.fit(studies("diuretics"))
    surface, cut = fit.profile(["beta", "tau2"]), stats.chi2.ppf(0.95, 2)
    assert min(surface.wstar[[0, -1]].min(), surface.wstar[:, -1].min()) > cut
    for contour, method in zip(surface.plot().collections, ("rstar", "r"), strict=True):
        edge = contour.get_paths()[0].vertices
        point = edge[edge[:, 1].argmax()]
        assert fit.test(["beta", "tau2"], point, method).statistic == pytest.approx(cut, abs=0.05)


def test_surfaces_of_a_batch_and_of_a_penalised_fit():
    grids = [[0.0, 0.4], [0.1, 0.2, 0.3]]
    many = META.fit_many(random_studies(5, 3), ["y", "v"]).profile(["beta", "tau2"], grids)
    one = META.fit(member(random_studies(5, 3), 2))
    assert many.wstar[2] == pytest.approx(one.profile(["beta", "tau2"], grids).wstar, **SAME)
    assert len(many.to_frame()) == 18
    assert META.fit(member(BATCH, 0), "mean").profile(["beta", "tau2"], grids).wstar is None
    with pytest.raises(hola.HolaError, match="pair of grids"):
        one.profile(["beta", "tau2"], [0.1, 0.2])
    with pytest.raises(hola.HolaError, match="one parameter or two"):
        LINEAR.fit(linear_data()).profile(["beta"])
