"""Templates and instructions, by the rules of the PEST++ manual."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smud_ray.errors import InputError
from smud_ray.forward.model import MemberError
from smud_ray.forward.pest.instructions import Instructions
from smud_ray.forward.pest.templates import Template, written


def read(instructions, output, delimiters=""):
    parsed = Instructions.parse(f"pif ~\n{instructions}", "a.ins")
    return parsed.read(output.encode(), "a.out", delimiters)


@st.composite
def fields(draw):
    size = draw(st.floats(1e-300, 1e300) | st.floats(1e-4, 1e4) | st.just(0.0))
    how = st.sampled_from(["fixed", "semi-fixed", "marker", "whitespace", "tab", "dummy"])
    return size * draw(st.sampled_from([1, -1])), draw(st.integers(8, 30)), draw(how)


@settings(derandomize=True, max_examples=200, deadline=None, database=None)
@given(st.lists(st.lists(fields(), min_size=1, max_size=5), min_size=1, max_size=4), st.booleans())
def test_that_values_written_through_a_template_are_read_back_through_instructions(rows, windows):
    template, instructions, values = ["ptf $"], [], {}
    for number, row in enumerate(rows):
        line, items = f"row {number}:", [f"~row {number}:~" if number % 2 else "l1 ~:~"]
        for value, width, how in row:
            values[name := f"p{len(values)}"] = value, width
            # Fixed fields touch what comes before them, and the others end in a comma.
            line += {"fixed": "", "marker": "k=", "dummy": " 7 "}.get(how, " ")
            first, last = len(line) + 1, len(line) + width
            line += f"${name.upper():^{width - 2}}$" + {"fixed": "", "marker": "%"}.get(how, ",")
            items.append(
                {
                    "fixed": f"[{name}]{first}:{last}",
                    "semi-fixed": f"({name}){last - 1}:{last} ~,~",
                    "marker": f"\n& ~k=~ !{name}! ~%~",
                    "whitespace": f"w !{name}! ~,~",
                    "tab": f"t{first - 1} !{name}! ~,~",
                    "dummy": f"!dum! !{name}! ~,~",
                }[how]
            )
        template.append(line)
        instructions.append(" ".join(items))
    end = "\r\n" if windows else "\n"
    numbers = {name: written(value, width) for name, (value, width) in values.items()}
    filled = Template.parse(end.join(template), "a.tpl").filled(numbers)
    assert list(map(len, filled.split(end))) == list(map(len, template[1:]))
    found = read("\n".join(instructions), filled)
    assert found.keys() == values.keys()
    for name, (value, width) in values.items():
        # A sign, a point and an exponent such as e-100 take at most seven characters.
        assert math.isclose(
            found[name], value, rel_tol=0 if width > 23 else 5.01 * 10 ** (7 - width)
        )
        assert "." in numbers[name]


@pytest.mark.parametrize(
    ("value", "width", "text"),
    [
        (12345.678, 8, "12345.68"),
        (12345.678, 6, "12346."),
        (12345.678, 5, "1.2e4"),
        (-0.0000123456, 8, "-1.23e-5"),
        (0.99999, 4, "1.00"),
        (2.0, 3, "2.0"),
        (100.0, 3, None),
        (math.inf, 30, None),
    ],
)
def test_that_a_field_gets_as_many_digits_as_it_holds(value, width, text):
    assert written(value, width) == text


@pytest.mark.parametrize(
    ("instructions", "output", "expected"),
    [
        ("~STEP 2~ ~HEAD~\nl1 !a!", "STEP 2 FLOW\n1\nSTEP 1 HEAD\n2\nSTEP 2 HEAD\n3", 3),
        ("~A~\n& ~B~ !a!", "A 1\nA B 2", 2),
        ("~x~\n~x~ !a!", "x x 1\nx 2", 2),
        ("~a  b~ !a!", "a b 1\nA  B 2\na  b 3", 3),
        ("l1 w !a!", "1 2 3", 2),
        ("l1 w !a!", " 1 2 3", 1),
        ("l1 w w !a!", "1,2,3", 3),
        ("l1 w !a!", "1,000\t3", 3),
        ("L2 !DUM! !dum! !A!", "\f1\nwell,2, 3", 3),
        ("l1 t3 !a!", "12345 6", 45),
        ("l1 [a]4:9", "1.5-2.2503.5", -2.25),
        ("l1 [a]3:40", "1 2.5", 2.5),
        ("l1 (a)5:6", "1 12345.5 7", 12345.5),
        ("l1 (dum)1:4 !a!", "  12345 7", 7),
        ("l1 !a! ~-~", "-1.5-2.5", -1.5),
        ("l1 !a!", "0.15D+03", 150),
        ("l1 !a!", "0.15-101", 1.5e-102),
        ("l1 ~°C~ [a]5:6", "°C 42", 42),
    ],
)
def test_that_instructions_find_their_number(instructions, output, expected):
    assert read(instructions, output) == {"a": expected}


def test_that_further_delimiters_part_numbers():
    assert read("l1 !a! w !b!", "1;2", ";") == {"a": 1, "b": 2}


@pytest.mark.parametrize(
    ("instructions", "output", "said"),
    [
        ("l1\nl1 !a!", "1\n", "a.out ends after 1 lines.*a.ins, line 3"),
        ("~x~ !a!", "y 1", "a.out ends.*a.ins, line 2"),
        ("l1 ~x~ !a!", "y 1\nx 2", "a.out, line 1.*a.ins, line 2.*marker"),
        ("l2 !a!", "\n*****", r"a.out, line 2.*'\*+' is no number"),
        ("l1 !a!", "1.5m", "no number"),
        ("l1 !a!", "NaN", "no number"),
        ("l1 [a]1:5", "1 2 3", "no number"),
        ("l1 (a)1:2", "  3", "no number"),
        ("l1 w !a!", "1  ", "no further word"),
        ("l1 !dum! t1 !a!", "123 4", "already passed"),
    ],
)
def test_that_an_output_that_does_not_suit_fails_its_run(instructions, output, said):
    with pytest.raises(MemberError, match=said):
        read(instructions, output)


@pytest.mark.parametrize(
    ("kind", "text", "line"),
    [
        (Template, "ptf\n", 1),
        (Template, "ptf a\n", 1),
        (Template, "ptf ~\n\n~ a ~ ~ b\n", 3),
        (Template, "ptf ~\r\n~  ~\r\n", 2),
        (Template, "ptf ~\n~a b~\n", 2),
        (Instructions, "", 1),
        (Instructions, "pif !\n", 1),
        (Instructions, "pif ~\n& !a!", 2),
        (Instructions, "pif ~\nl1\n!a!", 3),
        (Instructions, "pif ~\nl1 ~x !a!", 2),
        (Instructions, "pif ~\nl1 ~~", 2),
        (Instructions, "pif ~\nl0", 2),
        (Instructions, "pif ~\nl1 w l1", 2),
        (Instructions, "pif ~\nl1 !a", 2),
        (Instructions, "pif ~\nl1 [a]9:3", 2),
        (Instructions, "pif ~\n\nl1 (a) 1:3", 3),
    ],
)
def test_that_a_malformed_file_is_refused_with_its_line(kind, text, line):
    with pytest.raises(InputError, match=f"^the.file, line {line}: "):
        kind.parse(text, "the.file")
