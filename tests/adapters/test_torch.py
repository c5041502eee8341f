import copy
import subprocess
import sys

import numpy as np
import pytest

import tubegen
from cases import PLAIN_BLOCKS, as_problem, random_data

torch = pytest.importorskip("torch", reason="PyTorch is not installed; run make install-torch")

from tubegen.torch import MPCLayer  # noqa: E402

DATA, STEADY = random_data("unstable", 0)
NX, NU = DATA["B"].shape


@pytest.fixture(scope="module")
def mpc():
    return tubegen.compile(as_problem(DATA, learn=(*PLAIN_BLOCKS, "M", "m")))


@pytest.fixture
def layer(mpc):
    return MPCLayer(mpc)


def batch(*shape, spread=0.4, seed=0):
    return torch.tensor(spread * np.random.default_rng(seed).normal(size=shape), requires_grad=True)


class AllOutputs(torch.nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, states, references, actions):
        layer = self.layer
        return (
            layer(states, references),
            layer.value(states, references),
            layer.value(states, references, actions),
        )


def test_gradcheck_in_the_state_the_action_and_every_block(layer):
    model, references = AllOutputs(layer), batch(2, NX + NU, spread=3, seed=1).detach()
    names, blocks = zip(*model.named_parameters(), strict=True)

    def outputs(states, actions, *values):
        return torch.func.functional_call(
            model, dict(zip(names, values, strict=True)), (states, references, actions)
        )

    inputs = (batch(2, NX, spread=0.2), batch(2, NU, spread=0.1), *blocks)
    assert torch.autograd.gradcheck(outputs, inputs, atol=1e-5, rtol=1e-4)
    # Rows are active, or the tube's blocks would pass with no gradient at all.
    assert torch.autograd.grad(outputs(*inputs)[0].sum(), layer.blocks["m"])[0].abs().max() > 1e-2


def test_it_gives_the_controllers_numbers_in_the_shape_and_type_of_the_states(mpc, layer):
    states, reference = batch(2, 3, NX), np.linspace(0, 1, NX + NU)
    expected = mpc.solve_batch(states.detach().reshape(6, NX), np.tile(reference, (6, 1)))
    np.testing.assert_allclose(
        layer(states, reference).detach(), expected.action.reshape(2, 3, NU), atol=1e-9
    )
    np.testing.assert_allclose(layer.value(states, reference).detach(), expected.value.reshape(2, 3))
    assert layer([0] * NX).shape == (NU,) and layer.value(torch.empty(0, NX)).shape == (0,)

    single, shared_action = states.detach().float().requires_grad_(), batch(NU)
    values = layer.value(single, actions=shared_action)
    values.sum().backward()
    assert values.dtype == single.grad.dtype == torch.float32 and shared_action.grad.shape == (NU,)


def test_the_transforms_of_torch_func(mpc, layer):
    func, states = torch.func, batch(3, NX).detach()
    policy = [mpc.policy_jacobian(state) for state in states]
    value = [mpc.value_gradient(state, with_state=True)["state"] for state in states]

    def in_m(m, state):
        return func.functional_call(layer, {"blocks.m": m}, (state,))

    tracked = states.clone().requires_grad_()
    for found, expected in [
        (func.grad(layer.value)(states[0]), value[0]),
        (func.jacrev(layer)(states[0]), policy[0]["state"]),
        (func.vmap(func.jacrev(layer))(states), [each["state"] for each in policy]),
        (func.vmap(func.jacrev(in_m), (None, 0))(layer.blocks["m"], states), [each["m"] for each in policy]),
        (func.grad(lambda rows: func.vmap(layer.value)(rows).sum())(states), value),
        (torch.autograd.grad(func.vmap(layer.value)(tracked).sum(), tracked)[0], value),
    ]:
        np.testing.assert_allclose(found.detach(), expected, atol=1e-8)
    layer.requires_grad_(False)
    np.testing.assert_allclose(func.grad(lambda s: func.vmap(layer.value)(s).sum())(states), value, atol=1e-8)


def test_backward_is_right_after_the_parameters_have_moved(mpc, layer):
    states = batch(3, NX)
    loss = layer(states).sum() + layer.value(states).sum()
    expected = torch.autograd.grad(loss, [states, *layer.parameters()], retain_graph=True)
    with torch.no_grad():
        layer.blocks["H"] += torch.eye(NX + NU)
        layer.blocks["m"] *= 0.5
        assert layer(states).sum() + layer.value(states).sum() != loss
    torch.testing.assert_close(torch.autograd.grad(loss, [states, *layer.parameters()]), expected)
    np.testing.assert_array_equal(layer.controller().parameters["m"], 0.5 * DATA["m"])
    np.testing.assert_array_equal(mpc.parameters["m"], DATA["m"])


def test_an_optimiser_fits_the_policy_and_leaves_a_copy_alone(layer):
    teacher, states = copy.deepcopy(layer), batch(8, NX, spread=0.1).detach()
    with torch.no_grad():
        teacher.blocks["h"] += 0.1
        targets = teacher(states)
    # The curvature depends on the drawn problem, so no fixed rate would do.
    optimiser = torch.optim.LBFGS([layer.blocks["h"]], max_iter=30, line_search_fn="strong_wolfe")
    losses = []

    def closure():
        optimiser.zero_grad()
        loss = (layer(states) - targets).square().mean()
        losses.append(loss.item())
        (share := loss / losses[0]).backward()
        return share

    optimiser.step(closure)
    closure()
    assert losses[-1] < 0.1 * losses[0]
    torch.testing.assert_close(teacher(states), targets)


@pytest.mark.filterwarnings("ignore:`torch.jit.script`:DeprecationWarning")
def test_failures_are_errors_and_not_gradients(mpc, layer):
    states = batch(2, NX)
    with pytest.raises(tubegen.SolveError, match="row 1"):
        layer(states * torch.tensor([[1.0], [1e300]], dtype=torch.float64))
    for call, message in [
        (lambda: layer(states * np.nan), "NaN"),
        (lambda: layer(batch(2, NX + 1)), "last axis"),
        (lambda: layer.value(states, actions=batch(3, NU)), "one for each state"),
        (lambda: layer(states, batch(NX + NU)), "no gradient in references"),
        (
            lambda: torch.autograd.grad(layer(states).sum(), states, create_graph=True)[0].sum().backward(),
            "first derivatives only",
        ),
        (lambda: torch.func.jacrev(torch.func.grad(layer.value))(states[0]), "first derivatives only"),
        (lambda: torch.func.hessian(layer.value)(states[0]), "first derivatives only"),
        (lambda: torch.func.jacfwd(layer)(states[0]), "in reverse mode"),
        (lambda: torch.vmap(layer)(states, batch(2, NX + NU)).sum().backward(), "no gradient in references"),
        (lambda: MPCLayer(mpc.problem), "must be a controller"),
    ]:
        with pytest.raises(tubegen.Error, match=message):
            call()
    with torch.no_grad():
        layer.blocks["m"] *= 100
    with pytest.raises(tubegen.TubeError, match="does not fit"):
        layer(states)
    outgrown = copy.copy(mpc)
    outgrown.cover(np.full(NX, 10.0))
    with pytest.raises(tubegen.TubeError, match="not certified"):
        MPCLayer(outgrown)(states)


def test_the_core_never_imports_torch():
    program = "import sys; from tubegen import *; print('torch' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "False"
