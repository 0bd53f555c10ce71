from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from support import (
    FAST,
    dense_scattering,
    dense_single_layer,
    exponential_by_quadrature,
    faddeev_by_quadrature,
    outside,
)

import eit3d
from eit3d.boundary import harmonics
from eit3d.cgo import faddeev
from eit3d.cgo.frequencies import FrequencyGrid, complex_frequencies, planar_frequencies
from eit3d.cgo.scattering import BoundaryEquation

XI = np.array([[0, 0, 0], [0, 0, -3], [1, 2, 2], [-4, 1, 0.5], [3.6, 0, 4.8]])


@pytest.mark.parametrize("imaginary_zeta", [(0, 0, 2), (0, 0, -1), (1.5, -2, 0), (0.9, -1.5, 2.4)])
def test_faddeev_operator_against_its_kernel(imaginary_zeta):
    u, v = faddeev.faddeev_factors(np.array(imaginary_zeta), 5)
    np.testing.assert_allclose(u @ v.T, faddeev_by_quadrature(np.array(imaginary_zeta), 5), rtol=0, atol=1e-9)


@pytest.mark.parametrize("turn", [0, 1.1])
def test_complex_frequencies_are_admissible(turn):
    zeta = complex_frequencies(XI, 3.0, turn)
    np.testing.assert_allclose([(zeta**2).sum(axis=1), ((XI + zeta) ** 2).sum(axis=1)], 0, atol=1e-13)
    np.testing.assert_allclose(np.linalg.norm(zeta, axis=1), 3 * np.sqrt(2))
    np.testing.assert_allclose(
        faddeev.exponential_coefficients(zeta, 8), exponential_by_quadrature(zeta, 8), atol=1e-11
    )


def test_planar_frequencies_are_the_smallest_and_well_apart():
    xi = FrequencyGrid(6, 9).points
    zeta = planar_frequencies(xi)
    np.testing.assert_allclose([(zeta**2).sum(axis=2), ((xi + zeta) ** 2).sum(axis=2)], 0, atol=1e-12)
    np.testing.assert_allclose(zeta.real, [-xi / 2] * 2)
    assert (zeta.imag == 0).any(axis=2).all()
    assert (abs((zeta[0].imag * zeta[1].imag).sum(axis=1)) <= 0.5 * (xi**2).sum(axis=1) / 4 + 1e-12).all()


@pytest.mark.parametrize("factor", [1, 1 + 0.6j])
@pytest.mark.parametrize("rule", ["planar", "general"])
def test_mirror_images_against_dense_solves(small, comm, factor, rule):
    """D has no symmetry in space, and each ξ comes with all its mirror images."""
    noise = 1e-4 * np.random.default_rng(2).normal(size=(169, 169))
    matrix = factor * (small.dtn_difference + small.dtn_difference.T) / 2 + (noise + noise.T)
    signs = np.array(list(product((1, -1), repeat=3)))[:, None]
    xi = (signs * XI).reshape(-1, 3)
    zeta = planar_frequencies(xi)[1] if rule == "planar" else (signs * complex_frequencies(XI, 3.0, 0.7)).reshape(-1, 3)
    equation = BoundaryEquation(matrix, variances=np.full((13, 13), 1e-8))
    found = equation.evaluate(xi, zeta, comm)
    np.testing.assert_allclose(found.t, dense_scattering(matrix, xi, zeta), rtol=1e-8, atol=1e-9)
    matrix = matrix + 1e-15 * np.triu(noise / 1e-4)  # which is not symmetric, and takes the plain way
    plain = replace(equation, matrix=matrix).evaluate(xi, zeta, comm)
    np.testing.assert_allclose([found.variance, found.tail], [plain.variance, plain.tail], rtol=0.2, atol=1e-9)


def test_t_is_the_same_in_any_frame(small, comm):
    frame = np.linalg.qr(np.random.default_rng(3).normal(size=(3, 3)))[0]
    equation, zeta = BoundaryEquation(small.dtn_difference), complex_frequencies(XI, 3.0)
    turned = equation.in_frame(frame).evaluate(XI @ frame.T, zeta @ frame.T, comm)
    np.testing.assert_allclose(turned.t, equation.evaluate(XI, zeta, comm).t, atol=1e-9)


def test_the_grid_includes_its_rim():
    assert len(FrequencyGrid(9, 11).points) == len(FrequencyGrid(0.7, 11).points) == 515


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0, 1e-3])
def test_the_paper_preset_against_dense_solves(heart_lungs, noise):
    data = eit3d.add_noise(heart_lungs, noise)
    pairs = eit3d.reconstruct(data, preset="paper", **FAST).scattering
    some = slice(2, None, 51)
    expected = dense_scattering(data.dtn_difference, pairs.xi[some], pairs.zeta[some])
    np.testing.assert_allclose(pairs.t[some], expected, rtol=0, atol=1e-7 * np.abs(expected).max())


def test_default_settings_keep_four_digits(small):
    pairs = eit3d.reconstruct(small, truncation=9, **FAST).scattering
    expected = dense_scattering(small.dtn_difference, pairs.xi[::70], pairs.zeta[::70])
    np.testing.assert_allclose(pairs.t[::70], expected, rtol=0, atol=1e-4 * np.abs(expected).max())


def test_against_the_authors_program(tmp_path):
    result = eit3d.reconstruct(outside("reference/heart_lungs_n25.npz"), preset="paper", **FAST)
    eit3d.save_qhat(result, tmp_path / "qhat.dat")
    paths = tmp_path / "qhat.dat", outside("creitive/heart_lungs_n25_qhat.dat")
    ours, theirs = (np.loadtxt(path, skiprows=1) for path in paths)
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-7 * np.abs(theirs[:, 3:]).max())
    assert paths[0].read_text().split()[:2] == paths[1].read_text().split()[:2]


def test_approximations_against_their_definitions(small, comm):
    matrix, zeta = eit3d.add_noise(small, 1e-2).dtn_difference, complex_frequencies(XI, 3.0)
    laplace = np.eye(169) + matrix / (2 * harmonics.degrees(12) + 1)[:, None]
    for method, solve in (("exp", lambda _, e: e), ("zero", lambda _, e: np.linalg.solve(laplace, e))):
        t = BoundaryEquation(matrix, method).evaluate(XI, zeta, comm).t
        np.testing.assert_allclose(t, dense_scattering(matrix, XI, zeta, solve), atol=1e-9)


def test_t_converges_with_the_degree(heart_lungs, comm):
    zeta = complex_frequencies(XI, 4.0)
    matrices = (heart_lungs.dtn_difference[: (n + 1) ** 2, : (n + 1) ** 2] for n in (6, 10, 14, 18, 25))
    *coarse, fine = (BoundaryEquation(matrix).evaluate(XI, zeta, comm).t for matrix in matrices)
    errors = [np.abs(each - fine).max() for each in coarse]
    assert (np.diff(np.log10(errors)) < -1).all() and errors[-1] < 1e-6


def test_the_predicted_variance_is_that_of_a_sample(small, comm):
    random, zeta = np.random.default_rng(1), complex_frequencies(XI, 3.0)
    matrices = (small.dtn_difference + 1e-5 * random.normal(size=(169, 169)) for _ in range(150))
    sample = np.array([BoundaryEquation(matrix).evaluate(XI, zeta, comm).t for matrix in matrices])
    predicted = BoundaryEquation(small.dtn_difference, variances=np.full((13, 13), 1e-10)).evaluate(XI, zeta, comm)
    np.testing.assert_allclose(sample.var(axis=0), predicted.variance, rtol=0.3)


def bump_problem(peak):
    """D of a radial bump, from a thousand shells, and the exact transform of its q."""
    r = np.linspace(0, 0.8, 4001)[1:]
    s, amplitude = r**2 / 0.64, np.sqrt(peak) - 1
    q = amplitude * (48 * s * (1 - s) ** 2 - 24 * (1 - s) ** 3) / 0.64 / (1 + amplitude * (1 - s) ** 4)
    qhat = [4 * np.pi * np.trapezoid(q * r**2 * np.sinc(norm * r / np.pi), r) for norm in np.linalg.norm(XI, axis=1)]
    edges = np.linspace(0.8, 0, 201)
    values = (1 + amplitude * (1 - ((edges[1:] + edges[:-1]) / 1.6) ** 2) ** 4) ** 2
    shells = [eit3d.Inclusion(eit3d.Ball((0, 0, 0), edge), value) for edge, value in zip(edges, values, strict=False)]
    return eit3d.forward(eit3d.Phantom(shells), solver="bem", degree=30).dtn_difference, np.array(qhat)


def test_t_tends_to_the_transform_of_a_smooth_potential(comm):
    matrix, qhat = bump_problem(4.0)

    def distance(kappa, method="full"):
        return np.abs(
            BoundaryEquation(matrix, method).evaluate(XI, complex_frequencies(XI, kappa), comm).t - qhat
        ).max()

    gaps = [distance(kappa) for kappa in (3, 4.5, 6, 9)]
    assert gaps == sorted(gaps, reverse=True) and gaps[-1] < 0.4 * gaps[0]
    assert distance(6) < 0.5 * distance(6, "exp")


def singular_data(matrix, zeta):
    """Add rank one, so that the boundary integral operator of this ζ has a null vector."""
    single_layer = dense_single_layer(zeta.imag, harmonics.degree_of(matrix))
    column = np.eye(len(matrix))[2]
    image = np.linalg.solve(np.eye(len(matrix)) + single_layer @ matrix, single_layer @ column)
    return matrix - np.outer(column, column) / image[2]


@pytest.mark.parametrize("c2", [1.0, 1e-4])
def test_the_pseudoinverse_against_functional_calculus(small, comm, c2):
    zeta = complex_frequencies(XI, 3.0)
    matrix, weights = singular_data(small.dtn_difference, zeta[2]), (1 + harmonics.degrees(12) ** 2) ** 0.5
    threshold = (1 / (c2 * (1 + np.sqrt(18)) * np.exp(2 * np.sqrt(18)))) ** 2 / 4

    def pseudoinverse(operator, e):
        root = np.sqrt(weights)
        weighted = root[:, None] * operator / root
        values, vectors = np.linalg.eigh(weighted.T @ weighted)
        return vectors @ (vectors.T @ weighted.T @ (root * e) / np.maximum(values, threshold)) / root

    evaluation = BoundaryEquation(matrix, c2=c2).evaluate(XI, zeta, comm)
    assert evaluation.clamped >= 1
    np.testing.assert_allclose(evaluation.t, dense_scattering(matrix, XI, zeta, pseudoinverse), rtol=1e-3)
    nudged = BoundaryEquation(matrix * (1 + 1e-13), c2=c2).evaluate(XI, zeta, comm)
    np.testing.assert_allclose(nudged.t, evaluation.t, rtol=1e-2)


def test_singular_data_gives_a_finite_result_and_a_warning(small):
    zeta = complex_frequencies(np.array([[0.0, 0, 0]]), 3.0)[0]
    options = {"preset": "paper", "truncation": 6, "grid": 7, "pseudoinverse": True, **FAST}
    with pytest.warns(eit3d.Eit3dWarning) as caught:
        result = eit3d.reconstruct(singular_data(small.dtn_difference, zeta), **options)
    assert any("singular values" in str(each.message) for each in caught)
    assert np.isfinite(result.conductivity).all() and result.summary["clamped_singular_values"] > 0


def test_the_pseudoinverse_is_the_inverse_on_good_data(small):
    plain, regularised = (
        eit3d.reconstruct(small, preset="paper", pseudoinverse=each, **FAST) for each in (False, True)
    )
    np.testing.assert_allclose(regularised.conductivity, plain.conductivity, atol=1e-8)
    assert regularised.summary["clamped_singular_values"] == regularised.summary["clamped_eigenvalues"] == 0


def test_a_singular_laplace_part_does_not_matter(comm):
    matrix, zeta = np.diag(np.r_[0, 0, -3.0, np.zeros(22)]), complex_frequencies(XI, 3.0, 0.4)
    t = BoundaryEquation(matrix).evaluate(XI, zeta, comm).t
    np.testing.assert_allclose(t, dense_scattering(matrix, XI, zeta), rtol=1e-8, atol=1e-9)
