import re
import shlex
from importlib.util import find_spec
from pathlib import Path

PAGE = Path(__file__).resolve().parents[2] / "docs" / "command-line.md"


def test_the_commands_run_as_printed(run):
    text = PAGE.read_text("utf-8")
    exec(re.search(r"```python\n(.*?)```", text, re.DOTALL)[1], {})
    lines = "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL)).splitlines()
    assert {line.split()[1] for line in lines} == {"compare", "scale", "solve", "verify"}
    for line in lines:
        if "--plot" not in line or find_spec("matplotlib"):
            done = run(*shlex.split(line)[1:])
            assert (done.code, done.err) == (0, ""), line
