from torchisindy.model import ISINDy


def test_a_flow_prints_every_term_at_four_digits():
    model = ISINDy.from_equations({"x": "-8/3*x + 1e-12*x*y - 2", "y": "3/x", "z": 0})
    assert str(model).splitlines() == ["x' = -2 - 2.667*x + 1e-12*x*y", "y' = 3*(1/x)", "z' = 0"]


def test_the_left_side_says_what_kind_of_model_it_is():
    assert str(ISINDy.from_equations({"x": "2*x"}, discrete=True)) == "x[k+1] = 2*x"
    assert str(ISINDy(2, 1)) == "y0 = 0"


def test_a_printed_right_side_can_be_read_back():
    model = ISINDy.from_equations({"a b": "0.5 - 2*sin(`a b`)^2/`a b`"})
    again = ISINDy.from_equations({"a b": str(model).split(" = ")[1]})
    assert str(again) == str(model)


def test_names_stay_plain_text_in_a_notebook():
    html = ISINDy.from_equations({"<b>": "`<b>`"})._repr_html_()
    assert "&lt;b&gt;" in html
    assert "<b>" not in html
