import io

import pytest
import torch

from torchisindy.model import ISINDy
from torchisindy.nn.head import Slot
from torchisindy.nn.optimizer import ProximalAdam
from torchisindy.results.report import Report, Stage


def test_a_new_model_has_the_unity_set_with_zero_coefficients():
    model = ISINDy(2, functions="sin(x1)")
    assert model.dictionaries() == [[(), (0,), (1,), (2,)]] * 2
    assert model.coefficients() == {"x0": {}, "x1": {}}
    assert [name for name, _ in model.named_parameters()] == ["head.weight"]


def test_the_kind_follows_from_the_arguments():
    assert ISINDy(2, 2).signature.kind == "flow"
    assert ISINDy(2, discrete=True).signature.kind == "map"
    assert ISINDy(3, 2).signature.equations == ("y0", "y1")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"n_inputs": 0}, "`n_inputs` must be an integer"),
        ({"n_inputs": 2, "max_degree": 1.5}, "`max_degree` must be an integer"),
        ({"n_inputs": 2, "names": ["a"]}, "`names` has 1 names"),
        ({"n_inputs": 2, "n_outputs": 1, "discrete": True}, "needs 2 outputs"),
    ],
)
def test_bad_arguments_are_refused(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        ISINDy(**arguments)


@pytest.mark.parametrize(
    ("given", "computed"),
    [(torch.float64,) * 2, (torch.float32,) * 2, (torch.float16, torch.float32)],
)
def test_the_output_follows_the_dtype_of_the_input(given, computed):
    output = ISINDy.from_equations({"x": "x^3"})(torch.tensor([100.0], dtype=given))
    assert (output.dtype, output.item()) == (computed, 1e6)


def test_controls_come_apart_or_as_the_last_columns():
    model = ISINDy.from_equations({"x": "x*u"}, controls=["u"])
    x, u = torch.tensor([[2.0], [3.0]]), torch.tensor([[5.0], [7.0]])
    assert model(x, u).tolist() == model(torch.cat([x, u], 1)).tolist() == [[10], [21]]
    with pytest.raises(ValueError, match=r"\(\.\.\., 2\), for x, u, not \(2, 1\)"):
        model(x)


def test_rebuilding_sets_the_dictionaries_and_training_goes_on():
    model = ISINDy(2)
    optimizer = ProximalAdam(model.parameters(), lr=0.1)
    for equations in [{(0,): 0.0}, {}], [{(0, 1): 0.0, (1,): 2.0}, {(): 3.0}]:
        model.rebuild(equations, [{(1,): Slot(gain=0.0)}, {}])
        model(torch.ones(2)).sum().backward()
        optimizer.step()
    assert model.dictionaries() == [[(1,), (0, 1)], [()]]
    assert model.equations() == [pytest.approx({(1,): 2, (0, 1): -0.1}), pytest.approx({(): 2.9})]


def test_float32_stays_precise_when_gains_span_24_decades():
    equations = [{(): 0.0, (0,): 3e-12, (1,): 2e12}, {(): 7e-12, (0, 1): 1e-12}]
    scaling = [
        {
            (): Slot(5.0, 4.0),
            (0,): Slot(1e-12, 0, {(): 1.3e12}),
            (1,): Slot(1e12, 1e12, {(): 0.7e-12}),
        },
        {(): Slot(1e-12), (0, 1): Slot(1e-12, 0, {(): 1.1})},
    ]
    model = ISINDy(2)
    model.rebuild(equations, scaling)
    output = model(torch.tensor([1e12, 1e-12]))
    torch.testing.assert_close(output, torch.tensor([5.0, 8e-12]), rtol=1e-6, atol=0)
    assert () not in model.equations()[0]


def test_a_state_dict_restores_everything_through_a_safe_loader():
    trained = ISINDy.from_equations({"a": "a_lag1/3 + sin(a)*u"}, discrete=True, controls=["u"])
    trained.report = Report("fitted", [Stage(4, 2)], r_squared={"a": -float("inf")})
    trained.max_degree = 7
    file = io.BytesIO()
    torch.save(torch.nn.Sequential(trained).state_dict(), file)
    state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    assert all(isinstance(value, torch.Tensor) for value in state.values())

    fresh = ISINDy(3)
    torch.nn.Sequential(fresh).load_state_dict(state)
    for attribute in ("signature", "vocabulary", "max_degree", "report"):
        assert getattr(fresh, attribute) == getattr(trained, attribute)
    x = torch.tensor([0.1, 0.2, 0.3], dtype=torch.float64)
    assert torch.equal(fresh(x), trained(x))


def test_a_state_dict_of_a_newer_version_is_refused():
    state = ISINDy(2).state_dict()
    newer = bytes(state["_extra_state"].tolist()).replace(b'"format": ', b'"format": 9')
    state["_extra_state"] = torch.tensor(list(newer), dtype=torch.uint8)
    with pytest.raises(ValueError, match="newer"):
        ISINDy(2).load_state_dict(state)


def test_a_thousand_equations_run_print_and_simulate():
    n = 1000
    ring = {
        f"x{i}": f"(x{(i + 1) % n} - x{(i - 2) % n})*x{(i - 1) % n} - x{i} + 8" for i in range(n)
    }
    model = ISINDy.from_equations(ring)
    x = torch.randn(3, n, generator=torch.Generator().manual_seed(0)).double()
    expected = (x.roll(-1, 1) - x.roll(2, 1)) * x.roll(1, 1) - x + 8
    torch.testing.assert_close(model(x), expected)
    assert model.head.slots.shape == (n, 4)
    assert len(str(model).splitlines()) == n
    assert "950 more" in model._repr_html_()
    assert model.simulate(x[0], [0, 0.05]).isfinite().all()
