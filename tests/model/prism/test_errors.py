"""A model that cannot be read gets one message, with the line and the cause."""

import random
import re
from pathlib import Path

import pytest

from torchfv.app.running.digests import digest_of
from torchfv.errors import InputError
from torchfv.model.readers.parameters import Parameters
from torchfv.model.readers.prism.lowering import lower
from torchfv.model.readers.prism.syntax import parse_program, read_prism

EXAMPLE = Path(__file__).parents[3] / "examples/prism/server_room.prism"
MODULE = "module m x : [0..2]; [] x < 2 -> (x' = x + 1); endmodule"


def model_of(program, parameters=None, targets=None):
    return lower(program, targets or {}, Parameters(parameters or {}))


def refusal(text, **options):
    with pytest.raises(InputError) as caught:
        model_of(parse_program(text), **options)
    return str(caught.value)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("mdp", "type is mdp, and only a ctmc"),
        ("system m endsystem", "a system block is not supported"),
        ("init x = 0 endinit", "an init block is not supported"),
        ("const int a; const double b;", "no value for a, b; add env.parameters.a=VALUE env.parameters.b="),
        ("const int a = 1/2;", "the constant a must be a whole number (int), and is a double"),
        ("const int a = x;", "the constant a depends on a variable"),
        ("const double a = pow(10, 400);", "the constant a is inf"),
        ("const a = b; const b = a;", "a is defined through itself"),
        ("formula f = f + 1;", "f is defined through itself"),
        ("const a = 1; const a = 2;", "a is declared twice"),
        ("const a = 1; formula a = 2;", "a is declared twice"),
        ("const a = 1 const b = 2;", "did not expect 'const'; is ';' missing"),
        ("const a = 1 # 2;", "'#' has no meaning"),
        ("const a = sin(1);", "unknown function 'sin'"),
        ("const a = mod(1);", "mod takes two arguments, got 1"),
        ("const a = 2^3^2;", "add brackets"),
        ('label "l" = x;', 'the label "l" must be true or false, and is an int'),
        ('label "l" = x = 1 & xx = 1;', "unknown name xx; did you mean x?"),
        ('label "l" = x & true;', "an operand of & must be true or false"),
        ("global g : [2..1];", "g starts at 2, outside its range [2..1]"),
        ("global g : [0..x];", "the bound of g must be a whole constant"),
        ("global g : double;", "must be a range, an int or a bool"),
        (
            "global g : bool; module n [a] true -> (g' = true); endmodule",
            "cannot change the global variable g",
        ),
        ("module n [] true -> (x' = 0); endmodule", "n cannot change x, which belongs to m"),
        ("module n y : bool; [] true -> (y' = true) & (y' = y); endmodule", "y is given two new values"),
        ("module n y : int; [] true -> (y' = y / 2); endmodule", "use floor, ceil or round"),
        ("module n [] true -> (z' = 0); endmodule", "unknown variable z"),
        ("module n = m [a = b] endmodule", "a copy must rename every variable"),
        ("module n = k [x = y] endmodule", "the module k is not declared"),
        ("module n = m [x = y, x = z] endmodule", "x is renamed twice"),
        ("module n", "the text ends too early"),
        ("rewards [nothing] true : 1; endrewards", "no command has the action nothing"),
        (f"const a = {'-' * 5000}1;", "nested too deeply"),
        ("".join(f"formula f{k} = f{k + 1};" for k in range(2000)), "nested too deeply"),
        (
            "".join(f"module n{k} [a] true -> 2 : true + 3 : true; endmodule " for k in range(40)),
            "too many transitions; the limit is 5,000",
        ),
    ],
    ids=lambda text: text[:40],
)
def test_a_bad_declaration_is_named_with_its_line(line, words):
    message = refusal(f"ctmc\n{MODULE}\n{line}")
    assert message.startswith("line 3") and words in message


def test_a_model_of_no_type_is_not_taken_for_a_ctmc():
    assert "does not say ctmc" in refusal(f"// a ctmc\n{MODULE}")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"parameters": {"size": 1.5}}, "parameters.size: must be a whole number"),
        ({"parameters": {"sise": 1}}, "parameters.sise: no such constant; did you mean size?"),
        ({"parameters": {"size": "1 +"}}, "parameters.size: is not a number"),
        ({"targets": {"t": "x = 1 & y"}}, "targets.t: unknown name y"),
        ({"targets": {"t": "y > 1"}}, "targets.t: unknown name 'y'"),
    ],
)
def test_a_bad_key_is_named(options, words):
    assert refusal(f"ctmc const int size = 1; {MODULE}", **options).startswith(words)


def test_formulas_that_double_at_each_level_are_expanded_once():
    formulas = "".join(f"formula f{k + 1} = max(f{k}, f{k} / 2);" for k in range(45))
    assert model_of(parse_program(f"ctmc formula f0 = x; {formulas} {MODULE}")).names["f45"].counters == 1


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows_reads_as_a_clean_one(tmp_path, encoding):
    text = f"// Modèle réduit\n{EXAMPLE.read_text()}".replace("\n", "\r\n")
    (tmp_path / "model.sm").write_bytes(text.encode(encoding))
    assert digest_of(model_of(read_prism(tmp_path / "model.sm"))) == digest_of(model_of(read_prism(EXAMPLE)))


def test_any_mutation_is_read_or_refused_in_one_line():
    words = re.findall(
        r'"\w+"|[\w.]*\w\'?|->|[<>!]=|\S', re.sub("//.*", "", EXAMPLE.read_text()).replace("..", " ~ ")
    )
    words = [word.replace("~", "..") for word in words]
    odd = ["0", "1e999", "-", "func", "true", "pow(0,-1)", "mod(1,0)", "func(1)", "?", "^", "\0", "9" * 400]
    rng, read = random.Random(0), 0
    for _ in range(1000):
        mutant = list(words)
        place = rng.randrange(len(words))
        mutant[place : place + rng.choice([0, 1, 1, 1, 2])] = rng.choices(
            words + 10 * odd, k=rng.choice([0, 1, 1])
        )
        try:
            read += bool(digest_of(model_of(parse_program(" ".join(mutant)))))
        except InputError as error:
            assert "\n" not in str(error)
    assert 30 < read < 500
