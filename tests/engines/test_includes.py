"""#include, against stanc's own reading of it."""

import os
import re
import subprocess

import pytest

from seqstan.engines.program import Program
from seqstan.errors import InputError

FILES = {
    "prior.stan": "x ~ std_normal(); // with no line end",
    "the prior.stan": "x ~ cauchy(0, 1); /* wide */\n",
    "three": "3",
    "outer.stan": "x ~ logistic(0, 1); #include prior.stan x ~ normal(5, 1);",
}
MODELS = [
    "#include prior.stan\n",
    "#include prior.stan 1 ~ normal(x, 1);",
    '1 ~ normal(x, 1);#include "the prior.stan" #include <prior.stan> 2 ~ normal(x, 1);',
    "#include\n  prior.stan\n",
    "x ~ normal( #include three , 1);",
    "#include outer.stan // and more\n",
    "#include prior.stan /* a comment that\n goes on */ 1 ~ normal(x, 1);",
    '#include prior.stan print("// /*"); 1 ~ normal(x, 1);',
    "// #include missing.stan\n",
    "/*\n#include missing.stan\n*/",
    '/*\n#include "the prior.stan"\n#include prior.stan\n*/',
    "/*\n#include prior.stan */ 1 ~ normal(x, 1);",
    'print("#include missing.stan ");',
]


def main_file(folder, model):
    for name, text in FILES.items():
        (folder / name).write_text(text)
    (main := folder / "main.stan").write_text(f"parameters {{ real x; }}\nmodel {{\n{model}\n}}\n")
    return main


@pytest.mark.parametrize("model", MODELS)
def test_the_program_is_the_one_that_stanc_reads(prophet_cmdstan, model, tmp_path):
    def statements(file, *options):
        stanc = prophet_cmdstan / "bin" / ("stanc.exe" if os.name == "nt" else "stanc")
        command = [stanc, "--auto-format", "--canonicalize=includes,strip-comments", *options, file]
        return re.sub(r"\s", "", subprocess.check_output(command, text=True))

    main = main_file(tmp_path, model)
    (ours := tmp_path / "ours.stan").write_text(Program.read(main).code)
    assert statements(ours) == statements(main, f"--include-paths={tmp_path}")


def test_each_line_knows_its_origin(tmp_path):
    main = main_file(tmp_path, "a; #include prior.stan b;\nc;")
    program = Program.read(main)
    origins = dict(zip(map(str.strip, program.code.splitlines()), program.origins, strict=True))
    assert origins["a;"] == origins["b;"] == (str(main), 3)
    assert origins[FILES["prior.stan"]] == (str(tmp_path / "prior.stan"), 1)
    assert origins["c;"] == (str(main), 4)


def test_a_missing_file_in_mid_line_is_named(tmp_path):
    with pytest.raises(
        InputError, match=r"main\.stan, line 4: the included file 'gone' is missing"
    ):
        Program.read(main_file(tmp_path, "\nx ~ std_normal(); #include gone"))


@pytest.mark.parametrize(
    "line",
    ["  #include prior.stan // why", "#include 'prior.stan'", '#include "prior.stan";'],
)
@pytest.mark.parametrize("around", ["{}", "/*\n{}\n*/"])
def test_the_text_that_stored_runs_have_a_checksum_of(tmp_path, line, around):
    code = Program.read(main_file(tmp_path, around.format(line))).code
    assert code == main_file(tmp_path, around.format(FILES["prior.stan"])).read_text()
