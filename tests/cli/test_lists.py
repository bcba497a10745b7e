from torchisindy.cli import lists


def test_commas_split_only_outside_back_quotes_and_parentheses():
    given = ["a, Speed (m,s)", "`b,c`,"]
    assert lists.names(given) == ["a", "Speed (m,s)", "b,c"]


def test_colon_in_back_quotes_is_part_of_a_name():
    terms = lists.by_equation(["`a:b`:x", "x*`a:b`", "Speed (m/s): 1"], ["x"])
    assert terms == {"a:b": ["x"], "x": ["x*`a:b`"], "Speed (m/s)": ["1"]}
