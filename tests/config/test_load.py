import random
import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st

from fenicsbary.config import check_config, config_of_files, load_config
from fenicsbary.errors import InputError
from fenicsbary.problem.config import Config, DensityTable, DomainTable, ReactionTable

TEXT = """\
# Größe
[domain]
bounds = [[0, 1], [-1, 2.5]]
cells = [4, 8]

[[density]]
name = "é <1>"
expression = '''x +
y'''

[[density]]
file = "my scans/b.png"
weight = 3

[solver]
petsc_options = { ksp_type = "cg" }
"""


@pytest.fixture
def load(tmp_path):
    def load(text=TEXT, *overrides):
        (tmp_path / "run.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_config(tmp_path / "run.toml", overrides)

    return load


def test_values_get_their_types_and_paths_count_from_the_file(load, tmp_path):
    config = load()
    assert config.domain == DomainTable(bounds=((0, 1), (-1, 2.5)), cells=(4, 8))
    assert config.density == (
        DensityTable("é <1>", expression="x +\ny"),
        DensityTable("b", file=tmp_path / "my scans" / "b.png", weight=3),
    )
    assert type(config.density[1].weight) is float
    assert config.output.directory == tmp_path / "run"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_encodings_and_line_endings_do_not_change_the_config(load, encoding, mark, newline):
    assert load((mark + TEXT.replace("\n", newline)).encode(encoding)) == load()


@pytest.mark.parametrize("path", [r"'my scans\b.png'", r'"my scans\\b.png"', r"'.\my scans\b.png'"])
def test_backslashes_separate_folders(load, path):
    assert load(TEXT.replace('"my scans/b.png"', path)) == load()


def test_default_names_are_stems_or_numbers_and_never_clash(load):
    sources = [
        'file = "a/scan.nii.gz"',
        'file = "b/scan.NII.GZ"',
        'expression = "1"',
        'file = "v1.2.png"',
        'file = "3.png"',
        'expression = "1"\nname = "scan-1"',
    ]
    config = load("".join(f"[[density]]\n{source}\n" for source in sources))
    assert [table.name for table in config.density] == ["scan-1-1", "scan-2", "3-3", "v1.2", "3-5", "scan-1"]


@given(st.lists(st.text("a-12\t", min_size=1, max_size=5), min_size=1, max_size=8))
def test_any_file_names_give_unique_names_that_a_second_check_keeps(stems):
    config = config_of_files([Path(f"{stem}.png") for stem in stems], None)
    assert len({table.name for table in config.density}) == len(stems)
    assert check_config(config) == config


def test_overrides_take_toml_values_and_bare_words(load, tmp_path, monkeypatch):
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    config = load(
        TEXT,
        "domain.cells=[2, 3]",
        "solver.method=paper",
        'reaction.network = "growth"',
        "solver.max_iterations=1e3",
        "output.plots=false",
        "density.beta=0.5",
        "density.2.beta=0.25",
        "density.1.expression=x==1",
        "density.1.name=7",
        "density.2.file=c.png",
        "solver.petsc_options.ksp_rtol=1e-8",
    )
    assert (config.domain.cells, config.reaction.network, config.output.plots) == ((2, 3), "growth", False)
    assert (config.solver.method, repr(config.solver.max_iterations)) == ("paper", "1000")
    assert config.solver.petsc_options == {"ksp_type": "cg", "ksp_rtol": 1e-8}
    assert config.density == (
        DensityTable("7", expression="x==1", beta=0.5),
        DensityTable("c", file=tmp_path / "elsewhere" / "c.png", weight=3, beta=0.25),
    )


@given(st.floats(0, 1e300), st.integers(1, 6), st.text(st.characters(categories=["L", "N", "P", "S"]), min_size=1))
def test_what_a_toml_writer_wrote_is_read_back(tmp_path_factory, beta, degree, name):
    path = tmp_path_factory.getbasetemp() / "written.toml"
    tables = {"density": [{"name": name, "expression": "1", "beta": beta}], "discretization": {"degree": degree}}
    path.write_text(tomli_w.dumps(tables), "utf-8")
    config = load_config(path)
    assert (config.density[0].name, config.density[0].beta, config.discretization.degree) == (name, beta, degree)


ONE = '[[density]]\nexpression = "1"\n'
DISTANCE = f'problem.kind = "distance"\n{ONE}[[target]]\nexpression = "1"\n'
BAD_FILES = [
    ("", "there is no density"),
    (b"\x89PNG\r\n\x1a\n\0", "line 1 is not Unicode"),
    (TEXT[:-12], "not valid TOML"),
    (" " * 2**21, "larger than a config"),
    ("a = " + "[" * 5000, "nested too deeply"),
    (ONE + "weight = " + "9" * 5000, "not valid TOML"),
    (ONE + "weight = " + "9" * 400, "not finite"),
    (ONE + "weight = 0,5", "decimal point"),
    (ONE + "weight = .5", "digit on both sides"),
    (ONE + "weight = 2020-01-01", "wrong type"),
    (ONE + "name = “a”", "straight quotes"),
    (ONE + "name = left", "in quotes"),
    (ONE + "[output]\nplots = False", "lower case"),
    (ONE + "wieght = 2", 'Did you mean "weight"'),
    (ONE + "alpha = 2", "belongs under [reaction]"),
    (ONE + "data = [1]", "unknown key 'data'"),
    (ONE + "[domain]\nmesh = 'a.obj'", "unknown key 'mesh'"),
    (ONE + "[discretisation]", "Did you mean [discretization]"),
    (ONE + "[[solver]]", "single brackets"),
    (ONE + "file = 'a.png'", "both expression and file"),
    (ONE + "field = 'f'", "both expression and field"),
    ("tolerance = 1\n" + ONE, "belongs under [solver]"),
    ("[density]\nexpression = '1'", "double brackets"),
    ("[density]\n[density]", "double brackets"),
    ("[[density]]", "density.1 has no values"),
    ("[[density]]\nexpression = 1", "text in quotes"),
    ("[[density]]\nfile = ''", "density.1.file is empty"),
    ('[[density]]\nfile = "data\\heart.png"', "single quotes"),
    ('[[density]]\nfile = "data\\new.png"', "single quotes"),
    ("[[density]]\nfile = 'C:\\data\\a.png'", "Windows drive"),
    (ONE + "[[target]]\nexpression = '1'", 'kind = "distance"'),
    (DISTANCE + ONE, "2 [[density]] but 1 [[target]]"),
    (DISTANCE + "beta = 1", "target.1.beta has no meaning"),
    (DISTANCE.replace("[[target]]", "weight = 2\n[[target]]"), "density.1.weight has no meaning"),
    (ONE + "[constraints]\nobstacle = 'x'\nobstacle_file = 'a.png'", "both obstacle and"),
]
BAD_OVERRIDES = [
    ("solver.tolerance", "there is no value"),
    ("tolerance=1", "table.key"),
    ("solver.tolerence=1", 'Did you mean "tolerance"'),
    ("solver.tolerance.x=1", "has no parts"),
    ("density.3.beta=1", "no density number 3"),
    ("density.0.beta=1", "no density number 0"),
    ("target.mass=1", "no [[target]]"),
    ("solver.tolerance=-1", "too small"),
    ("solver.tolerance=nan", "not finite"),
    ("solver.tolerance=small", "wrong type"),
    ("solver.tolerance=1\nother=2", "wrong type"),
    ("solver.max_iterations=0", "too small"),
    ("solver.method=papre", 'Did you mean "paper"'),
    ("solver.petsc_options={a=[1]}", "wrong type"),
    ("discretization.degree=7", "from 1 to 6"),
    ("discretization.degree=2.5", "whole number"),
    ("discretization.degree=true", "whole number"),
    ("output.plots=1", "true or false"),
    ("output.snapshots=1", "too small"),
    ("density.mass=0", "from 1e-150 to"),
    ("density.2.weight=-1", "density.2.weight = -1"),
    ("density.weight=0", "sum to 0"),
    ("density.weight=1e308", "sum to inf"),
    ("density.name=same", "density.2.name"),
    ('density.1.name="a\\nb"', "one line"),
    ("density.mobility=rho*x", 'unknown name "x"'),
    ("density.potential=rho**", "density.1.potential"),
    ("constraints.obstacle=t > 0", "constraints.obstacle"),
    ("reaction.alpha=[1, -1]", "too small"),
    ("reaction.network=[1, -1]", "lists of numbers"),
    ("domain.cells=16", "a list of whole numbers"),
    ("domain.cells=[]", "empty list"),
    ("domain.cells=[4]", "2 in domain.bounds, 1 in domain.cells"),
    ("domain.bounds=[0, 1]", "pairs"),
    ("domain.bounds=[[0, 1], [1, 1]]", "y from 1 to 1"),
    ("domain.bounds=[[0, 1], [0, inf]]", "not finite"),
]


@pytest.mark.parametrize(
    ("text", "overrides", "words"),
    [(text, [], words) for text, words in BAD_FILES] + [(TEXT, [change], words) for change, words in BAD_OVERRIDES],
    ids=[words for _, words in BAD_FILES + BAD_OVERRIDES],
)
def test_a_bad_config_gets_its_place_cause_and_cure(load, tmp_path, text, overrides, words):
    with pytest.raises(InputError) as refusal:
        load(text, *overrides)
    first, second = str(refusal.value).split("\n")
    assert first.startswith(f"{tmp_path / 'run.toml'}: ") and second.startswith("  ")
    assert words in first + second


@pytest.mark.filterwarnings("ignore:.* is not UTF-8")
def test_a_damaged_config_is_read_or_refused_and_nothing_else(load):
    generator, outcomes = random.Random(0), set()
    pieces = [*(bytes([byte]) for byte in b"[]{}=.,\"'\\\n\0\xff-01e"), b"", b"nan", b"true", b"[[target]]\n"]
    for _ in range(500):
        raw = bytearray(TEXT.encode())
        for _ in range(generator.randint(1, 3)):
            start = generator.randrange(len(raw))
            raw[start : start + generator.randint(0, 4)] = generator.choice(pieces)
        try:
            outcomes.add(type(load(bytes(raw))))
        except InputError as error:
            outcomes.add(InputError)
            assert str(error).count("\n") == 1
    assert outcomes == {Config, InputError}


def test_a_config_built_in_python_is_checked_and_keeps_its_objects():
    array = np.ones(4)
    config = Config(
        (DensityTable("", data=array, weight=np.int64(2)), DensityTable("", file="a.png")),
        domain=DomainTable(cells=np.array([3])),
        reaction=ReactionTable(alpha=np.float32(0.5), network=np.array([[1], [-1]])),
    )
    checked = check_config(config)
    assert checked.density[0].data is array and checked.density[1] == DensityTable("a", file=Path("a.png"))
    assert repr((checked.domain.cells, checked.reaction.alpha, checked.reaction.network)) == (
        "((3,), 0.5, ((1.0,), (-1.0,)))"
    )
    with pytest.raises(InputError, match=r"reaction\.alpha = null has the wrong type"):
        check_config(replace(config, reaction=ReactionTable(alpha=None)))


@pytest.mark.parametrize(
    ("page", "name"), [("cp1252", "größe"), ("cp1250", "łódź"), ("cp1251", "мозг"), ("cp932", "表示")]
)
def test_a_windows_code_page_is_told_by_the_files_that_the_config_names(load, tmp_path, page, name):
    (tmp_path / f"{name}.png").touch()
    text = f'# {name}\r\n[[density]]\r\nfile = "{name}.png"\r\nname = "{name} 1"\r\n'
    with warnings.catch_warnings(action="error"):
        assert load(text.encode(page)) == load(text)
        assert load(f'# {name}\n[[density]]\nexpression = "x"'.encode(page)).density[0].expression == "x"


def test_a_code_page_that_nothing_confirms_is_named(load):
    with pytest.warns(UserWarning, match="read as cp1252, with 'é <1>'"):
        assert load(TEXT.encode("cp1252")) == load()


def test_choices_may_have_any_letter_case(load):
    lower = ["domain.type=box", "solver.method=paper", "solver.linear_solver=gamg", "reaction.network=cycle"]
    assert load(TEXT, *(re.sub("=.*", lambda value: value[0].title(), pair) for pair in lower)) == load(TEXT, *lower)


def test_the_names_of_cortical_files_keep_what_tells_them_apart():
    files = map(Path, ["a.func.gii", "b.shape.gii.gz", "lh.thickness", "lh.sulc", "c.nii.gz"])
    names = [table.name for table in config_of_files(list(files), None).density]
    assert names == ["a", "b", "lh.thickness", "lh.sulc", "c"]


def test_text_that_was_pasted_in_changes_nothing_else(load):
    assert load(TEXT.encode() + "# café".encode("cp1252")) == load()
    assert load(TEXT.replace("weight = 3", "weight\u00a0=\u00a03")) == load()
    assert load(TEXT.replace("é <1>", name := "a\u00a0b\u200dc")).density[0].name == name
