"""Models with solvers inside, against the same models in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.ode import odeint

import hola

TIME = np.array([0, 0.25, 0.57, 1.12, 2.02, 3.82, 5.1, 7.03, 9.05, 12.12, 24.37])
THEOPHYLLINE = {"t": TIME, "y": [0.74, 2.84, 6.57, 10.5, 9.66, 8.58, 8.36, 7.47, 6.89, 5.94, 3.28]}
BINDING = {
    "L": np.repeat([20.0, 60, 110, 220, 560, 1100], 2),
    "y": np.array([76, 47, 97, 107, 123, 139, 159, 152, 191, 201, 207, 200]) / 5,
}
CLOSE = 2e-5  # an end is solved to 1e-4 in the statistic, and Newton's last step gains more


def absorption(blood):
    return hola.Model(
        {name: hola.positive() for name in ("ka", "ke", "V", "var")},
        distribution=lambda p, d: hola.Normal(blood(p, d["t"]) / p["V"], var=p["var"]),
        start=lambda d: {"ka": 1.0, "ke": 0.1, "V": 0.5},
    )


def by_diffrax(dose, adjoint=None):
    import diffrax

    field = lambda t, y, p: jnp.array([-p["ka"] * y[0], p["ka"] * y[0] - p["ke"] * y[1]])
    more = {"adjoint": getattr(diffrax, adjoint)()} if adjoint else {}

    def blood(p, t):
        problem = diffrax.ODETerm(field), diffrax.Tsit5(), 0.0, t[-1], None, jnp.array([dose, 0.0])
        steps, at = diffrax.PIDController(1e-8, 1e-10), diffrax.SaveAt(ts=t)
        return diffrax.diffeqsolve(*problem, p, saveat=at, stepsize_controller=steps, **more).ys[
            :, 1
        ]

    return blood


@pytest.mark.long
def test_diffrax_with_its_defaults_gives_the_closed_forms_interval():
    fit = absorption(by_diffrax(4.02)).fit(THEOPHYLLINE)
    assert fit.loglik == pytest.approx(-10.424358, abs=1e-6)
    assert [*fit.confint("ke", method="rstar")] == pytest.approx([0.0351362, 0.0769122], rel=CLOSE)


@pytest.mark.long
def test_a_solver_that_raises_an_error_far_out_ends_nothing(capfd):
    """The ninth subject of R's Theoph. The end is from SciPy, on the closed form."""
    time = np.array([0, 0.3, 0.63, 1.05, 2.02, 3.53, 5.02, 7.17, 8.8, 11.6, 24.43])
    y = [0, 7.37, 9.03, 7.14, 6.33, 5.66, 5.67, 4.24, 4.11, 3.16, 1.12]
    fit = absorption(by_diffrax(3.1, "ForwardMode")).fit({"t": time, "y": y})
    assert [*fit.confint("ka", method="r")] == pytest.approx([5.42861, np.inf], rel=CLOSE)
    assert "Traceback" not in capfd.readouterr().err


@pytest.mark.long
def test_a_bad_code_is_refused_on_its_way_into_a_solver():
    blood = by_diffrax(4.02)
    model = hola.Model(
        {"ka": hola.positive(2), "ke": hola.positive()},
        distribution=lambda p, d: hola.Normal(
            blood({"ka": p["ka"][d["subject"]], "ke": p["ke"]}, d["t"]), var=1.0
        ),
    )
    with pytest.raises(hola.HolaError, match="subject"):
        model.fit(THEOPHYLLINE | {"subject": 2})


def test_odeint_is_refused_with_the_call_to_use():
    model = absorption(lambda p, t: odeint(lambda x, _, k: -k * x, 1.0, t, p["ke"]))
    with pytest.raises(hola.HolaError, match=r"diffrax\.diffeqsolve"):
        model.fit(THEOPHYLLINE)


def in_closed_form(p, L):
    total = p["R"] + p["K"] + L
    return (total - jnp.sqrt(total**2 - 4 * p["R"] * L)) / 2


def by_a_loop(p, L):
    def step(state):
        x = state[0]
        new = x - ((p["R"] - x) * (L - x) - p["K"] * x) / (2 * x - p["R"] - L - p["K"])
        return new, jnp.abs(new - x).max()

    return lax.while_loop(lambda state: state[1] > 1e-12, step, (0 * L, 1.0))[0]


@jax.custom_vjp
def with_a_reverse_rule(p, L):
    return in_closed_form(p, L)


with_a_reverse_rule.defvjp(lambda *at: jax.vjp(in_closed_form, *at), lambda back, x: back(x))


def by_optimistix(p, L):
    import optimistix

    gap = lambda x, _: (p["R"] - x) * (L - x) - p["K"] * x
    return optimistix.root_find(gap, optimistix.Newton(1e-9, 1e-9), 0 * L).value


def binding(bound):
    return hola.Model(
        {name: hola.positive() for name in ("R", "K", "var")},
        distribution=lambda p, d: hola.Normal(bound(p, d["L"]), var=p["var"]),
        start=lambda d: {"R": 40.0, "K": 50.0},
    )


@pytest.mark.parametrize(
    "bound", [by_a_loop, with_a_reverse_rule, pytest.param(by_optimistix, marks=pytest.mark.long)]
)
def test_a_root_with_one_mode_of_differentiation(bound):
    found, expected = (binding(x).fit(BINDING) for x in (bound, in_closed_form))
    assert found.theta == pytest.approx(expected.theta, rel=1e-7)
    assert found.vcov() == pytest.approx(expected.vcov(), rel=1e-4, abs=1e-4)  # by differences
    assert [*found.confint("K", method="rstar")] == pytest.approx([26.0165, 66.2983], rel=CLOSE)


@pytest.mark.long
def test_a_solver_in_a_batch_and_under_a_derivative_in_the_data():
    y = BINDING["y"] + np.random.default_rng(0).normal(size=(3, 12))
    found, expected = (binding(x).fit_many(BINDING | {"y": y}) for x in (by_a_loop, in_closed_form))
    assert found.test("K", 60).statistic == pytest.approx(expected.test("K", 60).statistic, 1e-4)
    estimate = lambda bound: lambda L: hola.pure.fit(binding(bound), BINDING | {"L": L}).params["K"]
    with jax.enable_x64(True):
        slopes = [
            np.asarray(jax.grad(estimate(x))(BINDING["L"])) for x in (by_a_loop, in_closed_form)
        ]
    assert slopes[0] == pytest.approx(slopes[1], abs=1e-4)
